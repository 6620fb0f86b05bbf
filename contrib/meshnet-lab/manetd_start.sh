#!/bin/sh
# Starts manetd on `uplink` in this network namespace, and returns once it answers.
# MANETD names the program, and MANETD_FLAGS adds flags such as "--proto aodv".
set -eu
manetd=${MANETD:-manetd}

# Like meshnet-lab's own scripts, this makes the address from the last three bytes of the link's.
if [ -z "$(ip -4 -oneline address show dev uplink scope global)" ]; then
    mac=$(ip -oneline link show dev uplink | sed 's|.*link/ether ..:..:..:\(..\):\(..\):\(..\) .*|\1\2\3|')
    host=$((0x$mac % 0xfffffe + 1))
    ip address add "10.$((host >> 16)).$((host >> 8 & 255)).$((host & 255))/8" dev uplink
fi
ip link set lo up
ip link set uplink up

is_running() {
    "$manetd" status --interface uplink >/dev/null 2>&1
}
is_running && exit 0

logs=${MANETD_LOGS:-/var/log/manetd-meshnet-lab}
mkdir -p "$logs"
log=$logs/$(ip -4 -oneline address show dev uplink scope global | sed 's|.*inet \([0-9.]*\).*|\1|;q').log
# meshnet-lab waits until its pipes are closed, so the daemon must hold none of them.
# shellcheck disable=SC2086 # The flags are meant to be split.
setsid "$manetd" ${MANETD_FLAGS:-} uplink </dev/null >"$log" 2>&1 &
daemon=$!

tries=600
until is_running; do
    if ! kill -0 "$daemon" 2>/dev/null || [ $((tries -= 1)) = 0 ]; then
        echo "manetd did not start; $log says:" >&2
        cat "$log" >&2
        exit 1
    fi
    sleep 0.05
done
