"""The traffic generators. Each sends into the forwarder's port p1, and counts what leaves p2."""

import json
import os
import re
import subprocess
import time
from dataclasses import dataclass
from typing import Protocol

from suite.lab import Json, Lab

FCS = 4


@dataclass
class Trial:
    sent: int
    received: int
    seconds: float
    latency_us: Json | None = None

    @property
    def rate(self) -> float:
        return self.received / self.seconds


class Generator(Protocol):
    # Whether the generator can hold a given rate, which the search needs.
    paced: bool

    def send(self, size: int, rate: int | None) -> Trial:
        """Sends `rate` frames a second, or as many as possible if `rate` is None."""


@dataclass
class Bed:
    lab: Lab
    names: int
    seconds: float
    # Whether the forwarder is in a guest. The host then reaches it by TAP devices instead of memif.
    in_guest: bool


class Traffic:
    paced = True

    def __init__(self, bed: Bed) -> None:
        self.bed = bed

    def send(self, size: int, rate: int | None) -> Trial:
        spec = "iface:{}" if self.bed.in_guest else "memif:{}.sock,role=client"
        report = json.loads(
            self.bed.lab.run(
                f"concise traffic --names {self.bed.names} --size {size} --window 0 --json"
                f" --seconds {self.bed.seconds} {f'--rate {rate}' if rate else ''}"
                f" --port p1={spec.format('p1')} --port p2={spec.format('p2')}"
            )
        )
        return Trial(report["sent"], report["received"], report["seconds"], report["latency_us"])


class Testpmd:
    """dpdk-testpmd, which loops over a capture of the routed names that it keeps in mbufs."""

    paced = False
    FRAMES = 16_384

    def __init__(self, bed: Bed) -> None:
        self.bed = bed

    def send(self, size: int, rate: int | None) -> Trial:
        bed, cpu = self.bed, min(os.sched_getaffinity(0))
        bed.lab.run(
            f"concise traffic --names {bed.names} --size {size} --count {self.FRAMES} --pcap in.pcap"
        )
        device = (
            "net_af_packet{0},iface=p{0}"
            if bed.in_guest
            else "net_memif{0},role=client,socket-abstract=no,socket={1}/p{0}.sock"
        )
        # testpmd forwards within pairs of ports: from the capture to p1, and from p2 to a null
        # port.
        line = (
            f"dpdk-testpmd --lcores 0@{cpu},1@{cpu} --no-pci --no-telemetry --no-huge --no-shconf"
            " -m 256 --vdev net_pcap0,rx_pcap=in.pcap,infinite_rx=1"
            f" --vdev {device.format(1, bed.lab.folder)} --vdev {device.format(2, bed.lab.folder)}"
            f" --vdev net_null0,no-rx=1 -- -i --total-num-mbufs {2 * self.FRAMES} --no-flush-rx"
            " --no-mlockall"
        )
        pipe = subprocess.PIPE
        with subprocess.Popen(
            line.split(), cwd=bed.lab.folder, stdin=pipe, stdout=pipe, stderr=pipe, text=True
        ) as child:
            assert child.stdin
            # testpmd reports the rate between two readings. The first is taken once it forwards.
            print("start\nshow port stats all", file=child.stdin, flush=True)
            time.sleep(bed.seconds + 1)
            out, errors = child.communicate("show port stats all\nquit\n", timeout=60)
        sent, received = (re.findall(rf"{way}-pps:\s+(\d+)", out) for way in ["Tx", "Rx"])
        if len(sent) != 8:
            raise RuntimeError(f"{line}\n{out}\n{errors}")
        return Trial(int(sent[5]), int(received[6]), 1.0)


class Pktgen:
    """The kernel's pktgen, run in a guest. Its destinations count up from one MAC address."""

    paced = True

    def __init__(self, bed: Bed) -> None:
        self.bed = bed
        self.guest("modprobe pktgen; ip link set eth1 addrgenmode none up")
        self.guest("echo add_device eth0 >/proc/net/pktgen/kpktgend_0")

    @staticmethod
    def routes(names: int) -> str:
        return "".join(f"{0x0600_0000_0000 + name:012x},p2\n" for name in range(names))

    @staticmethod
    def guest(line: str) -> str:
        return subprocess.check_output(["guest", line], text=True)

    def send(self, size: int, rate: int | None) -> Trial:
        settings = [
            "count 0",
            f"pkt_size {size - FCS}",
            "dst 198.18.0.9",
            "dst_mac 06:00:00:00:00:00",
            f"dst_mac_count {self.bed.names}",
            f"ratep {rate}" if rate else "delay 0",
        ]
        count = "cat /sys/class/net/eth1/statistics/rx_packets"
        out = self.guest(
            "".join(f"echo {setting} >/proc/net/pktgen/eth0; " for setting in settings)
            + f"{count}; echo start >/proc/net/pktgen/pgctrl & sleep {self.bed.seconds};"
            f" echo stop >/proc/net/pktgen/pgctrl; wait; sleep 0.3; {count};"
            " cat /proc/net/pktgen/eth0"
        )
        before, after = map(int, out.split()[:2])
        result = re.search(r"Result: OK: (\d+)\(.*\) usec, (\d+)", out)
        if not result:
            raise RuntimeError(out)
        return Trial(int(result[2]), after - before, int(result[1]) / 1e6)
