"""Runs a job in QEMU, without a network."""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from common import MANETD, Json, run

from . import image
from .job import BATMAN, PEERS, Job

HERE = Path(__file__).resolve().parent
INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
export PATH=/opt:/bin PYTHONHOME=/usr PYTHONPATH=/bench MANETD=/opt/manetd
/opt/modprobe -a tun crc32c_generic ccm cmac ctr
/opt/python3 -u -m wifi.guest
poweroff -f
"""
# The guest's clock counts instructions, one a nanosecond, so a busy host slows a run but does not bias it.
QEMU = (
    "-accel tcg -icount shift=0,sleep=off -rtc clock=vm -cpu qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt -m 1536 "
    "-nodefaults -nic none -display none -serial stdio -no-reboot"
)
KERNEL = (
    "console=ttyS0 loglevel=1 panic=-1 mitigations=off nokaslr tsc=reliable cryptomgr.notests "
    "random.trust_bootloader=on"
)


class Machine:
    """Copies the programs once, so that a rebuild does not change them between runs."""

    def __init__(self, scratch: Path, daemons: Iterable[str], timeout: int, *, needs_country: bool) -> None:
        self.qemu, self.timeout = image.find("qemu-system-x86_64"), timeout
        root, self.archive = scratch / "root", scratch / "root.cpio"
        for script in (*HERE.glob("*.py"), HERE.parent / "common.py", HERE.parent / "testbed.py"):
            image.copy(script, root, "bench" / script.relative_to(HERE.parent))
        run(image.find("gcc"), "-O2", "-o", scratch / "air", HERE / "air.c", "-lm")
        image.install(scratch / "air", root)
        for daemon in daemons:
            if daemon not in PEERS:
                image.install(image.find(MANETD), root, "manetd")
            elif daemon in BATMAN:
                image.install(image.find("batctl"), root)
            elif daemon.startswith("babeld"):
                image.install(image.find("babeld"), root)
        for name in ("regulatory.db", "regulatory.db.p7s") if needs_country else ():
            image.copy(Path("/lib/firmware", name), root, f"lib/firmware/{name}")
        (root / "init").write_text(INIT)
        (root / "init").chmod(0o755)
        self.base = image.base()
        shutil.copy(self.base / "base.cpio", self.archive)
        image.pack(root, self.archive)

    def boot(self, job: Job) -> Json:
        with tempfile.TemporaryDirectory() as scratch:
            root, archive = Path(scratch, "root"), Path(scratch, "root.cpio")
            root.mkdir()
            (root / "job.json").write_text(json.dumps(asdict(job)))
            shutil.copy(self.archive, archive)
            image.pack(root, archive)
            # With --foreground, Ctrl-C reaches QEMU too.
            command = ["timeout", "--foreground", str(self.timeout), str(self.qemu), *QEMU.split()]
            command += ["-kernel", str(self.base / "vmlinux"), "-initrd", str(archive), "-append", KERNEL]
            # Its errors are read with its output, so its remark on being ended after the result is not shown.
            with subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
            ) as guest:
                try:
                    for line in guest.stdout or ():
                        if line.startswith("RESULT "):
                            result: Json = json.loads(line.removeprefix("RESULT "))
                            return result
                        print(line, end="", file=sys.stderr)
                finally:
                    guest.terminate()
        return {"faults": ["the guest gave no result"]}
