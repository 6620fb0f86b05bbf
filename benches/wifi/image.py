"""The guest's kernel and files: Debian's kernel, and programs copied from this machine."""

import fcntl
import hashlib
import lzma
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path

from common import run

CACHE = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[2] / "target"), "wifi-guest").resolve()
PYTHON = "/usr/bin/python3"
PROGRAMS = ["ip", "iw", "iperf3", "chrt", "kmod", "wpa_supplicant", PYTHON]
MODULES = ["mac80211_hwsim", "batman-adv", "tun", "crc32c_generic", "ccm", "cmac", "ctr", "gcm"]
TC_MODULES = ["sch_ingress", "cls_bpf", "act_mirred"]


def find(program: str) -> Path:
    found = shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin")
    if not found:
        raise SystemExit(f"{program} is missing; --help lists what is needed")
    return Path(found)


def copy(source: Path, root: Path, to: Path | str) -> None:
    target = root / str(to).lstrip("/")
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, target)


def copy_libraries(files: Iterable[Path], root: Path) -> None:
    # ldd fails on a static program, which needs none.
    listed = subprocess.run(["ldd", *files], text=True, capture_output=True, check=False).stdout
    for library in set(re.findall(r"(/\S+) \(0x", listed)):
        copy(Path(library), root, library)


def install(program: Path, root: Path, name: str | None = None) -> None:
    copy(program, root, f"opt/{name or program.name}")
    copy_libraries([program], root)


def pack(root: Path, archive: Path) -> None:
    """Appends to the archive: the kernel unpacks one after the other."""
    with archive.open("ab") as file:
        names = run("find", ".", cwd=root).encode()
        subprocess.run([find("cpio"), "-o", "-H", "newc", "--quiet"], input=names, cwd=root, stdout=file, check=True)


def add_kernel(scratch: Path, root: Path) -> bytes:
    """Adds the modules, and returns the kernel unpacked, since the guest is slow at that."""
    packages = re.findall(r"Depends: (linux-image\S+)", run("apt-cache", "depends", "linux-image-amd64"))
    if not packages:
        raise SystemExit("apt knows no linux-image-amd64; try `apt-get update`")
    run("apt-get", "download", "-qq", packages[0], cwd=scratch)
    tree = scratch / "kernel"
    run("dpkg-deb", "-x", next(scratch.glob("*.deb")), tree)
    version = next(tree.glob("lib/modules/*")).name
    run(find("depmod"), "-b", tree, version)
    needed = run(find("modprobe"), "-d", tree, "-S", version, "-aD", *MODULES, *TC_MODULES)
    modules = re.findall(r"insmod (\S+)", needed)
    for file in {*map(Path, modules), *tree.glob("lib/modules/*/modules.*")}:
        copy(file, root, file.relative_to(tree))
    packed = (tree / f"boot/vmlinuz-{version}").read_bytes()
    return lzma.LZMADecompressor().decompress(packed[packed.index(b"\xfd7zXZ\0") :])


def add_programs(root: Path) -> None:
    for program in PROGRAMS:
        install(find(program), root)
    (root / "opt/modprobe").symlink_to("kmod")
    copy(find("busybox"), root, "bin/busybox")
    library = Path(run(PYTHON, "-c", "import os; print(os.path.dirname(os.__file__))").strip())
    unused = shutil.ignore_patterns("test", "config-*", "pydoc_data", "lib2to3", "distutils", "ensurepip")
    shutil.copytree(library, root / library.relative_to("/"), ignore=unused, ignore_dangling_symlinks=True)
    copy_libraries(library.glob("lib-dynload/*.so"), root)
    for folder in ("proc", "sys", "dev", "tmp", "run", "var", "etc"):
        (root / folder).mkdir(exist_ok=True)
    (root / "var/run").symlink_to("../run")


def base() -> Path:
    """A folder with `vmlinux` and `base.cpio`, made once for each version of this file."""
    made = CACHE / hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not made.exists():
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                root, draft = Path(scratch, "root"), Path(scratch, "draft")
                draft.mkdir()
                add_programs(root)
                (draft / "vmlinux").write_bytes(add_kernel(Path(scratch), root))
                pack(root, draft / "base.cpio")
                draft.rename(made)
    return made
