"""Compares Concise on `iface:` ports with the kernel's bridge, between two Linux hosts."""

import contextlib
import json
import os
import re
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from .lab import READY, Json, Lab, ratios, resident_megabytes, scratch, spread

NAMES = 1_000_000
ROUNDS = 7
IDLE_SECONDS = 10


class Network:
    """Two hosts and the switch between them, each in a network namespace of its own."""

    def __init__(self, lab: Lab, name: str) -> None:
        self.lab = lab
        self.switch, self.left, self.right = (
            f"concise-bench-{os.getpid()}-{name}-{part}" for part in ["switch", "left", "right"]
        )

    def ip(self, host: str, arguments: str) -> None:
        self.lab.run(f"ip -n {host} {arguments}")

    def on(self, host: str, line: str) -> str:
        return f"ip netns exec {host} {line}"

    @contextlib.contextmanager
    def wired(self) -> Iterator["Network"]:
        with contextlib.ExitStack() as made:
            for host in [self.switch, self.left, self.right]:
                self.lab.run(f"ip netns add {host}")
                made.callback(self.lab.run, f"ip netns delete {host}")
            for number, (host, port) in enumerate([(self.left, "in"), (self.right, "out")], 1):
                self.ip(self.switch, f"link add name {port} type veth peer name eth0 netns {host}")
                self.ip(self.switch, f"link set dev {port} addrgenmode none up")
                self.ip(host, f"link set eth0 address 02:00:00:00:00:0{number} addrgenmode none up")
                self.ip(host, f"address add 198.18.0.{number}/24 dev eth0")
            made.enter_context(
                self.lab.serve(self.on(self.right, "iperf3 --server --forceflush"), "listening")
            )
            yield self

    def tcp(self, flags: str = "") -> float:
        """Returns the Gbit/s of one TCP stream."""
        line = f"iperf3 -c 198.18.0.2 -t 2 --json {flags}"
        report = json.loads(self.lab.run(self.on(self.left, line)))
        return float(report["end"]["sum_received"]["bits_per_second"] / 1e9)

    def ping(self) -> float:
        """Returns the median round trip in microseconds, of a ping every 0.1 s."""
        replies = self.lab.run(self.on(self.left, "ping -c 21 -i 0.1 198.18.0.2"))
        return statistics.median(1000 * float(ms) for ms in re.findall(r"time=(\S+)", replies)[1:])

    def small_frames(self) -> float:
        """Returns the Mpps of 64-byte frames to the million routes, as the right host counts."""
        counter = self.on(self.right, "cat /sys/class/net/eth0/statistics/rx_packets")
        before = int(self.lab.run(counter))
        self.lab.run(
            self.on(self.left, "concise forward --unknown out --seconds 1 --api none.sock")
            + " --control none-control.sock --mbufs 80000 --port out=iface:eth0"
            + " --port in=vdev:net_pcap0,rx_pcap=frames.pcap,infinite_rx=1"
        )
        return (int(self.lab.run(counter)) - before) / 1e6


def xdp_over_iface(lab: Lab) -> Json:
    """Compares the rates of small frames through the two kinds of port, on the same interfaces."""
    with Network(lab, "xdp").wired() as network:

        def rate(kind: str) -> float:
            ports = f"--port in={kind}:in --port out={kind}:out"
            line = f"concise forward --routes routes.csv --api xdp.sock {ports}"
            with lab.serve(network.on(network.switch, f"{line} --control xdp-control.sock"), READY):
                return network.small_frames()

        xdp, iface = zip(*((rate("xdp"), rate("iface")) for _ in range(ROUNDS)), strict=True)
    return {"mpps": spread(xdp), "over iface": ratios(list(xdp), list(iface))}


def cpu_seconds(process: int) -> float:
    threads = Path(f"/proc/{process}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def idle_share(network: Network, process: int) -> float:
    """Returns the share of a core that the forwarder takes under a ping every 0.1 s."""
    before, start = cpu_seconds(process), time.perf_counter()
    network.lab.run(network.on(network.left, f"ping -c {10 * IDLE_SECONDS} -i 0.1 198.18.0.2"))
    return round((cpu_seconds(process) - before) / (time.perf_counter() - start), 4)


def slab_megabytes() -> float:
    found = re.search(r"SUnreclaim:\s+(\d+)", Path("/proc/meminfo").read_text())
    assert found
    return int(found[1]) / 1000


def start_bridge(network: Network) -> Json:
    """Bridges the switch's ports and loads the routes. Returns the time and memory that took."""
    lab = network.lab
    network.ip(network.switch, "link add name br up type bridge")
    for port in ["in", "out"]:
        network.ip(network.switch, f"link set dev {port} master br")
    routes = (lab.folder / "routes.csv").read_text().splitlines()[1:]
    entries = (f"fdb add {route.split(',')[0]} dev out master static\n" for route in routes)
    (lab.folder / "fdb.txt").write_text("".join(entries))
    before = slab_megabytes()
    seconds, _ = lab.cost(f"bridge -n {network.switch} -batch fdb.txt")
    time.sleep(2)
    return {"seconds to load": round(seconds, 2), "resident MB": round(slab_megabytes() - before)}


def measure() -> Json:
    if os.geteuid() != 0:
        raise RuntimeError("the comparison with the bridge needs root, to make namespaces")
    with (
        scratch() as lab,
        Network(lab, "ours").wired() as ours,
        Network(lab, "bridge").wired() as theirs,
        lab.serve(
            ours.on(ours.switch, "concise forward --state state --api api.sock")
            + " --port in=iface:in --port out=iface:out",
            READY,
        ) as process,
    ):
        lab.run(
            f"concise traffic --names {NAMES} --to out --write-routes routes.csv"
            " --pcap frames.pcap --count 65536"
        )
        seconds, _ = lab.cost("concise route load routes.csv")
        lab.run("concise route set 02:00:00:00:00:01 in")
        lab.run("concise route set 02:00:00:00:00:02 out")
        figures: Json = {"concise": {"seconds to load": round(seconds, 2)}}
        figures["bridge"] = start_bridge(theirs)
        tests = {"tcp gbps": Network.tcp, "ping us": Network.ping, "mpps": Network.small_frames}
        for name, test in tests.items():
            rounds = [(test(ours), test(theirs)) for _ in range(ROUNDS)]
            our_figures, their_figures = (list(each) for each in zip(*rounds, strict=True))
            figures["concise"][name] = spread(our_figures)
            figures["bridge"][name] = spread(their_figures)
            figures[f"{name}: concise / bridge"] = ratios(our_figures, their_figures)
        figures["concise"] |= {"idle share": idle_share(ours, process)}
        figures["concise"] |= resident_megabytes(process)
        return figures | {"xdp": xdp_over_iface(lab)}
