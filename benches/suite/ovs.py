"""Compares Concise with Open vSwitch on DPDK, on the same ports and the same million routes."""

import contextlib
import os
import re
import signal
import time
from collections.abc import Iterator

from .forwarding import CPU, FRAMES, MBUFS, ROUNDS, SECONDS, SOURCE, has_hugepages, prepare
from .lab import Json, Lab, ratios, resident_megabytes, scratch, spread
from .sources import READY, stats

# The settings of the caches in front of the datapath's classifier. The fastest is used.
CACHES = {
    "exact-match cache": "emc-insert-inv-prob=100 smc-enable=false",
    "signature cache": "emc-insert-inv-prob=0 smc-enable=true",
    "both caches": "emc-insert-inv-prob=100 smc-enable=true",
    "no cache": "emc-insert-inv-prob=0 smc-enable=false",
}


def configure(lab: Lab, settings: str) -> None:
    pairs = " ".join(f"other_config:{setting}" for setting in settings.split())
    lab.run(f"ovs-vsctl --no-wait set Open_vSwitch . {pairs}")


def control(lab: Lab, command: str) -> str:
    return lab.run(f"ovs-appctl -t {lab.folder}/switch.ctl {command}")


@contextlib.contextmanager
def switch(lab: Lab) -> Iterator[int]:
    """Starts Open vSwitch with its database and sockets in the lab, and yields its process id."""
    lab.env |= {f"OVS_{kind}DIR": str(lab.folder) for kind in ["RUN", "DB", "LOG", "SYSCONF"]}
    lab.run(f"ovsdb-tool create conf.db {os.environ['OVS_SCHEMA']}")
    with lab.serve("ovsdb-server conf.db --remote=punix:db.sock", "ovsdb-server (Open vSwitch)"):
        memory = "--in-memory" if has_hugepages() else "--no-huge --no-shconf -m 2048"
        lab.run(
            f"ovs-vsctl --no-wait init -- set Open_vSwitch . other_config:dpdk-extra='--no-pci {memory}'"
        )
        configure(lab, f"dpdk-init=true pmd-cpu-mask={1 << CPU:x} max-idle=3600000")
        # The namespace keeps the bridge's own TAP devices away from the host.
        line = f"unshare --net ovs-vswitchd-dpdk --unixctl={lab.folder}/switch.ctl"
        with lab.serve(line, "DPDK Enabled") as process:
            lab.run("ovs-vsctl add-br br -- set bridge br datapath_type=netdev fail_mode=secure")
            try:
                yield process
            finally:
                os.kill(process, signal.SIGKILL)


def load_flows(lab: Lab) -> float:
    """Adds a flow for each route, and returns the seconds that took. Then adds the ports."""
    routes = (lab.folder / "routes.csv").read_text().splitlines()[1:]
    flows = (f"dl_dst={route.split(',')[0]},actions=output:2\n" for route in routes)
    (lab.folder / "flows.txt").write_text("".join(flows))
    seconds, _ = lab.cost("ovs-ofctl -O OpenFlow14 --bundle add-flows br flows.txt")
    source = SOURCE.format(lab.folder / "frames")
    for number, name, device in [(2, "out", "net_null0,no-rx=1"), (1, "in", source)]:
        lab.run(
            f"ovs-vsctl add-port br {name} -- set interface {name} type=dpdk"
            f" ofport_request={number} 'options:dpdk-devargs=\"{device}\"'"
        )
    return seconds


def datapath(lab: Lab) -> tuple[int, int, float]:
    """Returns the datapath's hits and misses so far, and the time at which they were read."""
    shown = control(lab, "dpctl/show")
    found = re.search(r"hit:(\d+) missed:(\d+) lost:\d+\s+flows: (\d+)", shown)
    assert found, shown
    return int(found[1]), int(found[2]) + abs(FRAMES - int(found[3])), time.perf_counter()


def ovs_turn(lab: Lab, process: int) -> float:
    """Returns the Mpps of a period in which the datapath held every active flow."""
    os.kill(process, signal.SIGCONT)
    time.sleep(0.5)
    for _ in range(120):
        hits, misses, start = datapath(lab)
        time.sleep(SECONDS)
        later_hits, later_misses, end = datapath(lab)
        if later_misses == misses and later_hits > hits:
            os.kill(process, signal.SIGSTOP)
            return (later_hits - hits) / (end - start) / 1e6
    raise RuntimeError("the datapath of Open vSwitch never held every flow")


def concise_turn(lab: Lab, process: int) -> float:
    os.kill(process, signal.SIGCONT)
    time.sleep(0.5)
    before = stats(lab, "concise")
    time.sleep(SECONDS)
    after = stats(lab, "concise")
    os.kill(process, signal.SIGSTOP)
    sent = after["ports"]["out"]["tx_packets"] - before["ports"]["out"]["tx_packets"]
    return float(sent / (after["seconds"] - before["seconds"]) / 1e6)


def use_cache(lab: Lab, process: int, name: str) -> None:
    os.kill(process, signal.SIGCONT)
    configure(lab, CACHES[name])
    control(lab, "revalidator/purge")


def measure() -> Json:
    with scratch() as lab, contextlib.ExitStack() as running:
        prepare(lab, "frames", "eth_dst", "64")
        ours = running.enter_context(
            lab.serve(
                f"concise forward --port in=vdev:{SOURCE.format('frames')} --port out=null"
                f" --state state --api api.sock --control concise.sock --lcores {CPU} --mbufs {MBUFS}",
                READY,
            )
        )
        running.callback(os.kill, ours, signal.SIGCONT)
        our_load, _ = lab.cost("concise route load routes.csv")
        os.kill(ours, signal.SIGSTOP)

        theirs = running.enter_context(switch(lab))
        their_load, by_cache = load_flows(lab), {}
        for name in CACHES:
            use_cache(lab, theirs, name)
            by_cache[name] = spread(ovs_turn(lab, theirs) for _ in range(3))
        best = max(by_cache, key=lambda name: by_cache[name]["median"])
        use_cache(lab, theirs, best)

        rounds = [(ovs_turn(lab, theirs), concise_turn(lab, ours)) for _ in range(ROUNDS)]
        their_rates, our_rates = (list(rates) for rates in zip(*rounds, strict=True))
        entries = [("concise", ours, our_rates, our_load), ("ovs", theirs, their_rates, their_load)]
        return {"ovs cache": best, "ovs mpps by cache": by_cache} | {
            who: {
                "mpps": spread(rates),
                "concise / this": ratios(our_rates, rates),
                "seconds to load": round(seconds, 2),
                **resident_megabytes(process),
            }
            for who, process, rates, seconds in entries
        }
