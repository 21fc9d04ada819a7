#!/usr/bin/env bash
# Balances over two Linux servers behind a router, by IP-in-IP of each version in each version. The
# client's link has a smaller MTU. This needs root, and a kernel with `sit` and `ip6_tunnel`.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/../..")
hosts=(client router balancer a b)
lab=$(mktemp -d)
export CONCISE_RUNTIME_DIR=$lab
cd "$lab"

finish() {
    local host
    jobs -p | xargs -r kill
    wait
    for host in "${hosts[@]}"; do ip netns delete "ipip-$$-$host"; done
    rm -rf "$lab"
}

on() { ip netns exec "ipip-$$-$1" "${@:2}"; }

# Gives the host $1 a link to the router, in the subnets that have the number $2.
plug() {
    on router sh -e <<END
ip link add name to-$1 up type veth peer name eth0 netns ipip-$$-$1
ip address add 10.$2.0.254/24 dev to-$1
ip address add 2001:db8:$2::254/64 dev to-$1
END
    on "$1" ip link set eth0 up
    [[ $1 == balancer ]] || on "$1" sh -e <<END
ip address add 10.$2.0.11/24 dev eth0
ip address add 2001:db8:$2::11/64 dev eth0
ip route add default via 10.$2.0.254
ip route add default via 2001:db8:$2::254
END
}

await() {
    local _
    for _ in {1..600}; do
        grep -qs "$2" "$1" && return
        sleep 0.2
    done
    cat "$1" >&2
    false
}

for host in "${hosts[@]}"; do
    ip netns add "ipip-$$-$host"
    on "$host" sh -c 'ip link set lo up; sysctl -qw net.ipv6.conf.default.accept_dad=0'
done
trap finish EXIT
plug client 1
plug balancer 2
plug a 8
plug b 9
on router sh -e <<END
sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
ip route add 192.0.2.80 via 10.2.0.1
ip route add 2001:db8::80 via 2001:db8:2::1
ip route change 10.1.0.0/24 dev to-client mtu 1300
ip route add 2001:db8:1::11 dev to-client mtu lock 1300
END

# The servers get the manual's settings.
settings=$(sed -n '/^ip link add from4/,/^sysctl/p' "$checkout/docs/balancer.md")
for server in a:8 b:9; do
    own=${settings//10.9./10.${server#*:}.}
    on "${server%:*}" sh -ec "${own//db8:9:/db8:${server#*:}:}" >/dev/null
    ip netns exec "ipip-$$-${server%:*}" python3 "$checkout/tests/balancer/server.py" "${server%:*}" \
        2>"${server%:*}.log" &
done
ip netns exec "ipip-$$-balancer" concise forward --match flow --port up=iface:eth0 \
    --address 10.2.0.1/24,2001:db8:2::1/64 --gateway 10.2.0.254,2001:db8:2::254 2>forward.log &
await a.log serving
await b.log serving
await forward.log "forwarding between"

for underlay in 10.%s.0.11 2001:db8:%s::11; do
    for server in a:8 b:9; do
        concise pool add web "${server%:*}" "up ipip ${underlay/\%s/${server#*:}}" >&2
    done
    for address in 192.0.2.80 '[2001:db8::80]'; do
        concise service add "$address:80/tcp" web >&2
        for server in a b; do on "$server" sh -c 'ip route flush cache; ip -6 route flush cache'; done
        seen=
        for _ in {1..30}; do
            on client curl -sSfg --noproxy '*' -m 60 -o big "http://$address/big"
            seen+=$(head -c 1 big)
            [[ $seen != *a* || $seen != *b* ]] || break
        done
        [[ $seen == *a* && $seen == *b* ]]
        for server in a b; do
            client=$([[ $address == 192* ]] && echo 10.1.0.11 || echo 2001:db8:1::11)
            on "$server" ip route get "$client" from "${address//[][]/}" | grep -q 'mtu 1300'
        done
    done
done
echo "two servers sent downloads through a smaller MTU, behind IP-in-IP of each version in each"
