"""Takes the same steps between Linux hosts through a Linux router and through Concise, and fails
unless the hosts see the same.

    left --- a [router] b --- right, which also has the routed addresses
                        MTU 1,400

Without arguments, Concise runs on veths. `--ends LEFT RIGHT` names two interfaces that lead to a
forwarder that is already running. `--flags` prints its flags, and writes its routes to router.csv.
"""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

V4 = SimpleNamespace(left="10.1.0.2", a="10.1.0.1", b="10.2.0.1", right="10.2.0.2", length=24)
V4.__dict__.update(routed="10.9.0.1", absent="10.2.0.77", unknown="10.8.0.1", socat="TCP4")
V6 = SimpleNamespace(left="fd01::2", a="fd01::1", b="fd02::1", right="fd02::2", length=64)
V6.__dict__.update(routed="fd09::1", absent="fd02::77", unknown="fd08::1", socat="TCP6")
VERSIONS = [V4, V6]

ROUTES = "ip_dst,action\n" + "".join(f"{ip.routed},b via {ip.right}\n" for ip in VERSIONS)
FLAGS = " ".join(
    f"--address a={ip.a}/{ip.length} --address b={ip.b}/{ip.length}" for ip in VERSIONS
)

SEND_BROADCASTS = """
import socket
v4, v6 = (socket.socket(family, socket.SOCK_DGRAM) for family in [socket.AF_INET, socket.AF_INET6])
v4.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
for address in ["255.255.255.255", "10.1.0.255", "10.2.0.255", "224.0.0.1", "ff02::1", "ff05::1"]:
    (v6 if ":" in address else v4).sendto(address.encode(), (address, 67))
v4.sendto(b"unicast", ("10.2.0.2", 67))
"""

LISTEN = """
import socket
both = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
both.bind(("::", 67))
both.settimeout(30)
print("listening", flush=True)
while (text := both.recv(99).decode()) != "unicast":
    print(text)
print(text)
"""


class Host:
    def __init__(self, stack, role):
        self.name = f"concise-router-{os.getpid()}-{role}"
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", self.name], check=True)
        self.run("ip link set lo up")
        self.set("ipv6/conf/default/accept_dad", 0)

    def start(self, line, **options):
        command = ["ip", "netns", "exec", self.name, *shlex.split(line)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)

    def run(self, line, check=True):
        process = self.start(line)
        output, _ = process.communicate(timeout=100)
        assert process.returncode == 0 or not check, line
        return output

    def set(self, setting, value):
        self.run(f"sh -c 'echo {value} >/proc/sys/net/{setting}'")

    def ping(self, arguments, wait=6):
        """Returns what answered one ping, without its times and sequence number."""
        lines = self.run(f"ping -n -c 1 -W {wait} {arguments}", check=False).splitlines()
        return re.sub(r" icmp_seq=\d+| time=.*", "", lines[1])

    def ping_until(self, address, words, wait):
        deadline = time.monotonic() + 60
        while words not in (answer := self.ping(address, wait)).lower():
            assert time.monotonic() < deadline, f"no ping of {address} got `{words}`"
            time.sleep(0.2)
        return answer


def transfer(left, right, ip, folder):
    """Sends 2 MB over TCP, and returns the path's MTU as the sender then knows it."""
    sent, received = (folder / f"{name}-{ip.socat}" for name in ["sent", "received"])
    sent.write_bytes(os.urandom(2_000_000))
    address = f"[{ip.routed}]" if ip is V6 else ip.routed
    with right.start(f"timeout 60 socat -u {ip.socat}-LISTEN:{5000 + ip.length} CREATE:{received}"):
        left.run(f"socat -u FILE:{sent} TCP:{address}:{5000 + ip.length},retry=100,interval=0.1")
    assert received.read_bytes() == sent.read_bytes()
    return re.findall(r"mtu \d+", left.run(f"ip route get {ip.routed}"))


def first_steps(left, right, ip, folder):
    left.ping_until(ip.a, "bytes from", 1)
    right.ping_until(ip.b, "bytes from", 1)
    return {
        "the router": [left.ping(ip.a), left.ping(ip.b)],
        "a routed host": left.ping(ip.routed),
        "a connected host": [left.ping(ip.right), right.ping(ip.left)],
        "traceroute": [left.ping(f"-t {ttl} {ip.routed}") for ttl in [1, 2]],
        "no route": left.ping(ip.unknown),
        "no such host": left.ping(ip.absent),
        "too big": left.ping(f"-M do -s 1420 {ip.right}"),
        "fragmented on the way": ip is V4 and left.ping(f"-M dont -s 1450 {ip.routed}"),
        "path MTU under TCP": transfer(left, right, ip, folder),
        "fragments": left.ping(f"-s 4000 {ip.routed}"),
    }


def broadcasts(left, right):
    with right.start(f"python3 -c {shlex.quote(LISTEN)}") as listener:
        listener.stdout.readline()
        left.run(f"python3 -c {shlex.quote(SEND_BROADCASTS)}")
        return listener.stdout.read().split()


def configure(left, right):
    right.run("ip link set eth0 mtu 1400")
    for host in [left, right]:
        host.run("ip link set eth0 up")
    for ip in VERSIONS:
        left.run(f"ip address add {ip.left}/{ip.length} dev eth0")
        left.run(f"ip route add default via {ip.a}")
        right.run(f"ip address add {ip.right}/{ip.length} dev eth0 nodad")
        right.run(f"ip address add {ip.routed} dev lo")
        # With this MSS, only the router can tell the sender of the smaller MTU.
        right.run(f"ip route add default via {ip.b} advmss 1440")


def observe(left, right, folder):
    def both(step):
        with ThreadPoolExecutor() as threads:
            return list(threads.map(step, VERSIONS))

    configure(left, right)
    seen = {}
    for version, steps in zip("46", both(lambda ip: first_steps(left, right, ip, folder))):
        seen |= {f"IPv{version}: {step}": answer for step, answer in steps.items()}
    seen["broadcasts"] = broadcasts(left, right)
    right.run("ip link set eth0 address 02:00:00:00:77:77")
    seen["a changed MAC"] = both(lambda ip: left.ping_until(ip.routed, "bytes from", 1))
    for ip in VERSIONS:
        right.run(f"ip address del {ip.right}/{ip.length} dev eth0")
    seen["a dead neighbour"] = both(lambda ip: left.ping_until(ip.routed, "unreachable", 5))
    return seen


def on_veths(stack, kind):
    left, router, right = (Host(stack, f"{kind}-{role}") for role in ["left", "router", "right"])
    for port, host, mtu in [("a", left, 1500), ("b", right, 1400)]:
        router.run(f"ip link add name {port} mtu {mtu} type veth peer eth0 netns {host.name}")
        router.run(f"ip link set dev {port} up")
    return left, router, right


def through_linux(stack, folder):
    left, router, right = on_veths(stack, "linux")
    router.set("ipv4/ip_forward", 1)
    router.set("ipv6/conf/all/forwarding", 1)
    for version, ip in zip(["ipv4", "ipv6"], VERSIONS):
        # By default Linux trusts a neighbour for up to 45 s, which would only make the test slow.
        router.set(f"{version}/neigh/b/base_reachable_time_ms", 2000)
        router.set(f"{version}/neigh/b/delay_first_probe_time", 1)
        router.run(f"ip address add {ip.a}/{ip.length} dev a")
        router.run(f"ip address add {ip.b}/{ip.length} dev b")
        router.run(f"ip route add {ip.routed} via {ip.right}")
    router.set("ipv4/icmp_ratelimit", 0)
    router.set("ipv6/icmp/ratelimit", 0)
    return observe(left, right, folder)


def through_concise(stack, folder):
    left, router, right = on_veths(stack, "concise")
    router.set("ipv6/conf/all/disable_ipv6", 1)
    (folder / "routes.csv").write_text(ROUTES)
    ports = "--port a=iface:a --port b=iface:b"
    line = f"concise forward --routes {folder}/routes.csv {ports} {FLAGS}"
    stack.callback(stack.enter_context(router.start(line)).terminate)
    return observe(left, right, folder)


def through_ends(stack, folder):
    left, right = hosts = [Host(stack, role) for role in ["left", "right"]]
    for host, end in zip(hosts, sys.argv[2:]):
        subprocess.run(["ip", "link", "set", end, "netns", host.name, "name", "eth0"], check=True)
    return observe(left, right, folder)


def run(through):
    with contextlib.ExitStack() as stack:
        return through(stack, Path(stack.enter_context(tempfile.TemporaryDirectory())))


def main():
    if sys.argv[1:] == ["--flags"]:
        Path("router.csv").write_text(ROUTES)
        return print(FLAGS)
    with ThreadPoolExecutor() as threads:
        ours = through_ends if sys.argv[1:] else through_concise
        linux, concise = threads.map(run, [through_linux, ours])
    for step, answer in linux.items():
        print(f"{step}: {answer}", file=sys.stderr)
    assert linux["broadcasts"] == ["unicast"]
    assert linux["IPv4: path MTU under TCP"] == linux["IPv6: path MTU under TCP"] == ["mtu 1400"]
    assert all(answer != "" for answer in linux.values())
    different = {step: answer for step, answer in concise.items() if answer != linux[step]}
    assert not different, f"through Concise: {different}"
    print(f"{len(linux)} steps gave the same through Concise as through a Linux router")


main()
