"""Checks Concise's VLANs against Linux's, on a kernel that has 802.1Q and a bridge with VLAN filtering.

`vm/run --check` runs this in its guest, as root. It makes network namespaces of its own.
"""

import contextlib
import json
import os
import random
import select
import struct
import subprocess
import sys
import tempfile
import time

from ends import open_end, receive

# Each port's native VLAN, and the VLANs that it carries tagged.
MODES = [(10, []), (10, []), (20, []), (None, [10, 20, 21]), (10, [20]), (21, [10, 30])]
FRAMES = 3000


def run(line):
    return subprocess.run(line, shell=True, check=True, text=True, stdout=subprocess.PIPE).stdout


def eventually(what, holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(0.1)


@contextlib.contextmanager
def forwarder(flags):
    with open("forward.log", "w") as log:
        line = f"concise forward --learn --cell-bits 32 {flags} -- --no-huge"
        process = subprocess.Popen(line.split(), stderr=log)
    try:
        eventually("it forwards", lambda: "forwarding between" in run("cat forward.log"))
        yield
    finally:
        process.terminate()
        process.wait()


def tag(vlan, rng, kind=0x8100):
    return struct.pack("!HH", kind, rng.randrange(16) << 12 | vlan)


def station(port):
    return bytes([2, 0, 0, 0, 0, port + 1])


def seeded_frames():
    """Returns frames that teach each port's station in its VLANs, and then frames of every kind."""
    rng, broadcast = random.Random(1), b"\xff" * 6
    groups = [bytes.fromhex(mac) for mac in ["01005e000001", "0180c2000000", "0180c200000e"]]
    destinations = [*map(station, range(len(MODES) + 1)), broadcast, *groups]

    def frame(port, destination, tags):
        payload = b"\x88\xb5" + rng.randbytes(rng.choice([46, 300, 1492]))
        return port, destination + station(port) + tags + payload

    def any_tags():
        outer = tag(rng.choice([0, 0, 1, 10, 20, 21, 30, 4095]), rng)
        return rng.choice([b"", b"", outer, outer, outer + tag(20, rng), tag(10, rng, 0x88A8)])

    lessons = [
        frame(port, broadcast, tag(vlan, rng))
        for port, (native, tagged) in enumerate(MODES)
        for vlan in [native, *tagged]
        if vlan
    ]
    ports = rng.choices(range(len(MODES)), k=FRAMES)
    return lessons, [frame(port, rng.choice(destinations), any_tags()) for port in ports]


def outputs(switch, has_learned):
    """Sends the frames into the ports of `switch`, and returns the frames that leave by each."""
    ends = [open_end(f"far-{switch}{port}") for port in range(len(MODES))]
    seen = {end: [] for end in ends}

    def drain(patience):
        while ready := select.select(ends, [], [], patience)[0]:
            for end in ready:
                seen[end].append(receive(end))

    lessons, frames = seeded_frames()
    for port, frame in lessons:
        ends[port].send(frame)
    eventually("the stations are learned", lambda: has_learned(len(lessons)))
    for number, (port, frame) in enumerate(frames):
        ends[port].send(frame)
        drain(0.02 if number % 16 == 0 else 0)
    drain(2)
    return [sorted(frames) for frames in seen.values()]


def compare():
    commands, flags = ["link add name br0 up type bridge vlan_filtering 1 vlan_default_pvid 0"], ""
    commands += ["link set br0 type bridge mcast_snooping 0"]
    memberships = []
    for port, (native, tagged) in enumerate(MODES):
        for name in [f"linux{port}", f"concise{port}"]:
            commands += [f"link add name {name} up type veth peer name far-{name}"]
            commands += [f"link set far-{name} up"]
        commands += [f"link set linux{port} master br0"]
        memberships += [f"vlan add dev linux{port} vid {vlan}" for vlan in tagged]
        memberships += [f"vlan add dev linux{port} vid {native} pvid untagged"] * bool(native)
        vlans = ",".join([*map(str, tagged), *[f"native={native}"] * bool(native)])
        mode = f"--trunk p{port}={vlans}" if tagged else f"--access p{port}={native}"
        flags += f" --port p{port}=iface:concise{port} {mode}"
    for program, batch in [("ip", commands), ("bridge", memberships)]:
        subprocess.run([program, "-batch", "-"], input="\n".join(batch), text=True, check=True)

    expected = outputs("linux", lambda count: run("bridge fdb").count("02:00:00:00:00:") == count)
    with forwarder(flags):
        got = outputs("concise", lambda count: run("concise route list").count("02:00") == count)
    for port, (ours, theirs) in enumerate(zip(got, expected, strict=True)):
        odd = [(frame in ours, frame[:26].hex()) for frame in set(ours) ^ set(theirs)]
        assert ours == theirs and ours, f"port {port}: {len(odd)} frames differ: {odd[:5]}"
    return sum(map(len, got))


def converse():
    """Runs ping and TCP between a host on an access port and a VLAN interface behind a trunk."""
    with contextlib.ExitStack() as made:
        guest, router = (f"concise-vlans-{os.getpid()}-{name}" for name in ["guest", "router"])
        for host, port in [(guest, "access"), (router, "trunk")]:
            run(f"ip netns add {host}")
            made.callback(run, f"ip netns delete {host}")
            run(f"ip link add name {port} up type veth peer name eth0 netns {host}")
            run(f"ip -n {host} link set eth0 up")
        run(f"ip -n {guest} address add 198.18.10.1/24 dev eth0")
        run(f"ip -n {router} link add link eth0 name ten up type vlan id 10")
        run(f"ip -n {router} address add 198.18.10.2/24 dev ten")
        ports = "--port a=iface:access --access a=10 --port t=iface:trunk --trunk t=10,20"
        made.enter_context(forwarder(ports))

        run(f"ip netns exec {guest} ping -c 3 -i 0.2 -w 60 -s 1472 -M do 198.18.10.2")
        run("head -c 4000000 /dev/urandom >sent")
        echo = f"ip netns exec {router} timeout 120 socat -t 60 TCP-LISTEN:5001 EXEC:cat"
        with subprocess.Popen(echo.split()):
            client = "socat -t 60 - TCP:198.18.10.2:5001,retry=100,interval=0.2"
            run(f"ip netns exec {guest} timeout 120 {client} <sent | cmp - sent")
        counted = json.loads(run("concise stats --json"))["ports"]
        for port, interface in [("a", "access"), ("t", "trunk")]:
            whole = json.loads(run(f"ip -s -j link show {interface}"))[0]["stats64"]["tx"]
            assert whole["packets"] + 100 < counted[port]["tx_packets"], "no frame was large"


if __name__ == "__main__":
    if sys.argv[1:] != ["inside"]:
        os.execvp("unshare", ["unshare", "--net", sys.executable, __file__, "inside"])
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["CONCISE_RUNTIME_DIR"] = folder
        run("echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6")
        count = compare()
        converse()
    print(f"{count} frames left as they do a Linux bridge with VLANs, and TCP crossed a trunk")
