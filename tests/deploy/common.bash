# Shared by the scripts that test what surrounds the program. MANETD names the binary under test.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
export MANETD=${MANETD:-$target/debug/manetd}
scratch=$(mktemp -d)
undo=()
trap clean_up EXIT

# Has a command run when the script ends, the latest first.
defer() {
    undo=("$(printf '%q ' "$@")" "${undo[@]}")
}

clean_up() {
    local step
    for step in "${undo[@]}"; do
        eval "$step" >/dev/null 2>&1 || true
    done
    rm -rf --one-file-system "$scratch"
}

fail() {
    echo "$0: FAILED: $*" >&2
    exit 1
}

passed() {
    echo "$0: ok: $*"
}

# Skips the script for want of root or a program, unless CI is set.
require() {
    local need
    for need; do
        if [[ $need == root ]]; then ((EUID == 0)); else command -v "$need" >/dev/null; fi && continue
        [[ -z ${CI:-} ]] || fail "it needs $need"
        echo "$0: skipped: it needs $need"
        exit 0
    done
}

# eventually WHAT COMMAND...
eventually() {
    local what=$1 deadline=$((SECONDS + 90))
    shift
    until "$@" >"$scratch/attempt" 2>&1; do
        ((SECONDS < deadline)) || fail "$what"$'\n'"$(cat "$scratch/attempt")"
        sleep 0.2
    done
    passed "$what"
}

# Prints the path of a small Debian system, which is made once.
debian_tree() {
    local tree=$target/debian-tree
    if [[ ! -d $tree ]]; then
        rm -rf --one-file-system "$tree.new"
        mkdir -p "$tree.new"
        unshare --mount debootstrap --variant=minbase --include=gcc,libc6-dev,iproute2,iputils-ping,systemd \
            bookworm "$tree.new" >"$scratch/debootstrap" || fail "$(tail "$scratch/debootstrap")"
        rm -f "$tree.new"/var/cache/apt/archives/*.deb
        mv "$tree.new" "$tree"
    fi
    echo "$tree"
}
