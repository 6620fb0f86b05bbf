#!/bin/sh
# Stops the manetd on `uplink` in this network namespace, and no other.
set -eu
manetd=${MANETD:-manetd}

own_daemon() {
    "$manetd" status --interface uplink --json 2>/dev/null | sed -n 's/.*"pid": *\([0-9]*\).*/\1/p'
}

daemon=$(own_daemon)
[ -n "$daemon" ] || exit 0
kill "$daemon"

# A process that has ended has no namespace, even if nobody has waited for it yet.
tries=200
while [ -e "/proc/$daemon/ns/net" ]; do
    if [ $((tries -= 1)) = 0 ]; then
        echo "manetd (process $daemon) has not stopped" >&2
        exit 1
    fi
    sleep 0.05
done
