"""Measures one lcore between a looping capture and a null port, with a million names."""

import json
import os
import re
import subprocess
import time

from .lab import Json, Lab, ratios, scratch, spread

NAMES = 1_000_000
ROUNDS = 7
SECONDS = 1.0

# The pcap driver keeps each frame of the capture in an mbuf. This many names are enough to read
# five in six of the table's cache lines.
FRAMES = 65_536
MBUFS = FRAMES + 8192
SOURCE = "net_pcap0,rx_pcap={}.pcap,infinite_rx=1"
CPU = max(os.sched_getaffinity(0))

MATCHES = ["eth_dst", "vlan,eth_dst", "ip_dst", "flow"]
MEAN_BYTES = {"64": 64, "imix": 4342 / 12, "1500": 1500}


def prepare(lab: Lab, name: str, fields: str, size: str) -> None:
    lab.run(
        f"concise traffic --names {NAMES} --match {fields} --to out --write-routes routes.csv"
        f" --pcap {name}.pcap --count {FRAMES} --size {size}"
    )
    lab.run(f"concise build routes.csv -o {name}.img")


def concise(lab: Lab, name: str, flags: str = "", table: str = "") -> float:
    lab.run(
        f"concise forward {table or f'--image {name}.img'}"
        f" --port in=vdev:{SOURCE.format(name)} --port out=null"
        f" --lcores {CPU} --mbufs {MBUFS} --seconds {SECONDS} --stats-json stats.json {flags}"
    )
    stats = json.loads((lab.folder / "stats.json").read_text())
    sent: int = stats["ports"]["out"]["tx_packets"]
    if sent != stats["ports"]["in"]["rx_packets"]:
        raise RuntimeError(f"frames were dropped: {stats}")
    return float(sent / stats["seconds"] / 1e6)


def testpmd(lab: Lab, name: str, mode: str, huge: bool) -> float:
    line = (
        f"dpdk-testpmd --lcores 0@0,1@{CPU} --no-pci --no-telemetry"
        f" {'--in-memory' if huge else '--no-huge --no-shconf -m 512'}"
        f" --vdev {SOURCE.format(name)} --vdev net_null0,no-rx=1"
        f" -- -i --forward-mode {mode} --total-num-mbufs {MBUFS} --no-flush-rx --no-mlockall"
    )
    pipe = subprocess.PIPE
    with subprocess.Popen(
        line.split(), cwd=lab.folder, stdin=pipe, stdout=pipe, stderr=pipe, text=True
    ) as child:
        assert child.stdin
        # testpmd reports the rate between two readings. The first is taken once it is forwarding.
        print("start\nshow port stats 1", file=child.stdin, flush=True)
        time.sleep(SECONDS + 0.7)
        out, errors = child.communicate("show port stats 1\nquit\n", timeout=60)
    rates = re.findall(r"Tx-pps:\s+(\d+)", out)
    if len(rates) != 2 or rates[1] == "0":
        raise RuntimeError(f"{line}\n{out}\n{errors}")
    return int(rates[1]) / 1e6


def has_hugepages() -> bool:
    with open("/proc/meminfo") as meminfo:
        free = re.search(r"HugePages_Free:\s+(\d+)", meminfo.read())
    return free is not None and int(free[1]) >= 256


def by_match(lab: Lab) -> Json:
    for at, fields in enumerate(MATCHES):
        prepare(lab, f"match{at}", fields, "64")
    rounds = [[concise(lab, f"match{at}") for at in range(len(MATCHES))] for _ in range(ROUNDS)]
    rates = [list(rate) for rate in zip(*rounds, strict=True)]
    return {
        fields: {"mpps": spread(rate), "of eth_dst": ratios(rate, rates[0])}
        for fields, rate in zip(MATCHES, rates, strict=True)
    }


def by_size(lab: Lab, size: str) -> Json:
    prepare(lab, "sized", "eth_dst", size)
    rates: dict[str, list[float]] = {"concise": [], "io": [], "macswap": []}
    for _ in range(ROUNDS):
        for who, samples in rates.items():
            samples.append(
                concise(lab, "sized")
                if who == "concise"
                else testpmd(lab, "sized", who, has_hugepages())
            )
    return {
        who: {
            "mpps": spread(samples),
            "gbps": spread(mpps * MEAN_BYTES[size] * 8e-3 for mpps in samples),
            "concise / this": ratios(rates["concise"], samples),
        }
        for who, samples in rates.items()
    }


def with_broadcasts(lab: Lab) -> Json:
    """Compares a capture in which every hundredth frame is a broadcast with the pure one."""
    prepare(lab, "pure", "eth_dst", "64")
    capture = bytearray((lab.folder / "pure.pcap").read_bytes())
    header, record, frame = 24, 16, 60
    for start in range(header + record, len(capture), 100 * (record + frame)):
        capture[start : start + 6] = b"\xff" * 6
    (lab.folder / "mixed.pcap").write_bytes(capture)
    (lab.folder / "mixed.img").symlink_to("pure.img")
    rounds = [(concise(lab, "mixed"), concise(lab, "pure")) for _ in range(ROUNDS)]
    mixed, pure = (list(rates) for rates in zip(*rounds, strict=True))
    return {"mpps": spread(mixed), "of the pure rate": ratios(mixed, pure)}


def with_vlans(lab: Lab) -> Json:
    """Compares a tag that is added to every frame, or removed from it, with no change to it."""
    prepare(lab, "untagged", "eth_dst", "64")
    capture = (lab.folder / "untagged.pcap").read_bytes()
    header, record, frame = 24, 16, 60
    records = (
        capture[at : at + record + frame] for at in range(header, len(capture), record + frame)
    )
    tagged = (
        each[: record + 12] + b"\x81\x00\x00\x0a" + each[record + 12 : -4] for each in records
    )
    (lab.folder / "tagged.pcap").write_bytes(capture[:header] + b"".join(tagged))
    (lab.folder / "tagged.img").symlink_to("untagged.img")
    runs = {
        "plain": ("untagged", ""),
        "pushed": ("untagged", "--access in=10 --trunk out=10"),
        "popped": ("tagged", "--trunk in=10 --access out=10"),
        "between access ports": ("untagged", "--access in=10 --access out=10"),
    }
    rounds = [[concise(lab, *run) for run in runs.values()] for _ in range(2 * ROUNDS + 1)]
    rates = [list(rate) for rate in zip(*rounds, strict=True)]
    return {
        name: {"mpps": spread(rate), "of the plain rate": ratios(rate, rates[0])}
        for name, rate in zip(runs, rates, strict=True)
    }


def with_rules(lab: Lab) -> Json:
    """Compares a table beside which an SDN controller has put its usual four rules with a bare one."""
    prepare(lab, "ruled", "eth_dst", "64")
    rules = [
        "priority=65535,dl_dst=01:80:c2:00:00:0e,dl_type=0x88cc",
        "priority=40000,dl_type=0x8942",
        "priority=40000,arp",
        "priority=5,ip",
    ]
    for state, flows in [("bare", []), ("four", rules)]:
        line = f"concise forward --state {state} --routes routes.csv --openflow of.sock"
        with lab.serve(f"{line} --port in=null --port out=null", "forwarding"):
            add = f"ovs-ofctl -O OpenFlow13 add-flow unix:{lab.folder}/of.sock"
            for flow in flows:
                lab.run(f"{add} {flow},actions=controller")
    tables = ["--state four", "--state bare"]
    rounds = [[concise(lab, "ruled", table=each) for each in tables] for _ in range(2 * ROUNDS + 1)]
    four, bare = (list(rates) for rates in zip(*rounds, strict=True))
    return {"mpps": spread(four), "of the bare rate": ratios(four, bare)}


def measure() -> Json:
    with scratch() as lab:
        sizes = {size: by_size(lab, size) for size in MEAN_BYTES}
        return {
            "hugepages": has_hugepages(),
            "by size": sizes,
            "by match": by_match(lab),
            "1% broadcast": with_broadcasts(lab),
            "vlans": with_vlans(lab),
            "four rules": with_rules(lab),
        }
