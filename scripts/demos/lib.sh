# shellcheck shell=bash
# What the demos of the three jobs share. scripts/demo runs each in namespaces of its own, in which
# the kernel removes every host, process and file when the demo ends.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../lib.sh"
(($$ == 1)) || die "run this as: scripts/demo ${0##*/}"

# The first process of a namespace ignores any signal that it has no handler for.
trap exit INT TERM
mount -t tmpfs demo /run
mkdir /run/demo
cd /run/demo
export CONCISE_RUNTIME_DIR=$PWD

# Runs a command on the host $1.
on() { ip netns exec "$@"; }

# Makes each named host.
hosts() {
    for host; do
        ip netns add "$host"
        ip -n "$host" link set lo up
    done
}

# Joins the interface $3 of the host $2 to the link $1, and gives it any address $4.
plug() {
    ip link show "$1" &>/dev/null || ip link add "$1" up type bridge
    ip link add "$2-$3" master "$1" up type veth peer "$3" netns "$2"
    ip -n "$2" link set "$3" up
    [[ ! ${4-} ]] || ip -n "$2" address add "$4" dev "$3"
}

# Has the host $1 answer each line on TCP port 80 with its name.
serve() {
    on "$1" socat TCP-LISTEN:80,fork,reuseaddr,backlog=128 EXEC:"sed -u s/.*/$1/" &
    until [[ $(on "$1" ss -Hltn) ]]; do sleep 0.05; done
}

# Prints the name of the host that answers the host $1 at the address $2.
ask() { echo | on "$1" socat -t 5 - "TCP:$2:80,connect-timeout=5"; }

# Shows who answers the host $1 at the address $2, which must be the host $3.
expect() {
    local answer
    answer=$(ask "$1" "$2")
    echo "$1 asks $2, and $answer answers"
    [[ $answer == "$3" ]] || die "$3 should have answered"
}

# Shows a command, and runs it.
show() {
    echo "\$ $*"
    "$@"
}

# Starts a forwarder on the host $1.
forward() {
    echo "\$ concise forward ${*:2}"
    on "$1" concise forward "${@:2}" 2>forward.log &
    await_log $! forward.log "forwarding between"
    grep '^table' forward.log | cut -d';' -f1
}
