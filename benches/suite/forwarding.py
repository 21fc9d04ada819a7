"""Measures what each feature costs an lcore, beside a forwarder that does the job without it."""

import contextlib
import dataclasses
import json
import statistics
import time
from collections.abc import Iterator, Mapping

from .jobs import OUTPUTS, Balancing, Routing, Switching
from .lab import Json, Lab, ratios, scratch, spread
from .programs import CPUS, concise
from .turns import ROUNDS, Program, Start, by_turns

NAMES = 1_000_000
FULL_SIZE = 1514
# The microseconds between frames at a low load.
GAP = 200

RULES = [
    "priority=65535,dl_dst=01:80:c2:00:00:0e,dl_type=0x88cc",
    "priority=40000,dl_type=0x8942",
    "priority=40000,arp",
    "priority=5,ip",
]


def beside(plain: Start, others: Mapping[str, Start]) -> Json:
    with contextlib.ExitStack() as running:
        starts = {"plain": plain, **others}
        rates = by_turns({name: running.enter_context(start) for name, start in starts.items()})
    return {
        name: {"mpps": spread(rate), "of plain": ratios(rate, rates["plain"])}
        for name, rate in rates.items()
    }


def on_outputs(flag: str) -> str:
    return " ".join(f"{flag} p{port}=10" for port in range(1, OUTPUTS + 1))


@contextlib.contextmanager
def with_rules(lab: Lab, job: Switching) -> Iterator[Program]:
    """Starts a forwarder that has the four rules which an SDN controller usually adds."""
    with concise(lab, job, "--openflow of.sock") as program:
        program.run(0)
        for rule in RULES:
            lab.run(
                f"ovs-ofctl -O OpenFlow13 add-flow unix:{lab.folder}/of.sock {rule},actions=controller"
            )
        program.stop()
        yield program


@contextlib.contextmanager
def learning(lab: Lab, job: Switching, figures: Json) -> Iterator[Program]:
    """Starts a forwarder with routes to the destinations, and waits until it knows the sources."""
    routes = dataclasses.replace(job, has_stations=False)
    with concise(lab, job, "--learn --learn-age 3600", routes=routes) as program:
        start = time.perf_counter()
        stats = f"concise stats --json --control {program.control}"
        program.run(0)
        # A few sources are never reported, because a false match already puts them on their port.
        while json.loads(lab.run(stats))["table"]["names"] < 1.999 * job.names:
            if time.perf_counter() > start + 120:
                raise RuntimeError("the stations were not learned")
            time.sleep(0.2)
        figures["seconds to learn"] = round(time.perf_counter() - start, 1)
        program.run(1)
        program.stop()
        yield program


def switching(lab: Lab) -> Json:
    job = Switching(NAMES)
    tagged = Switching(NAMES, length=64, is_tagged=True)
    others = {
        "tag added": concise(lab, job, f"--access p0=10 {on_outputs('--trunk')}"),
        "tag removed": concise(lab, tagged, f"--trunk p0=10 {on_outputs('--access')}"),
        "between access ports": concise(lab, job, f"--access p0=10 {on_outputs('--access')}"),
        "four rules": with_rules(lab, job),
        "two lcores": concise(lab, job, f"--lcores {CPUS[-2]},{CPUS[-1]}"),
    }
    return beside(concise(lab, job), others)


def full_size(lab: Lab) -> Json:
    tagged = Switching(NAMES, length=FULL_SIZE + 4, fields="vlan,eth_dst", is_tagged=True)
    trunks = f"--trunk p0=10 {on_outputs('--trunk')}"
    others = {"tagged": concise(lab, tagged), "between trunks": concise(lab, tagged, trunks)}
    return beside(concise(lab, Switching(NAMES, length=FULL_SIZE)), others)


def stations(lab: Lab) -> Json:
    job = Switching(NAMES // 2, has_stations=True)
    figures: Json = {}
    return beside(concise(lab, job), {"learning": learning(lab, job, figures)}) | figures


def routing(lab: Lab) -> Json:
    ipv6 = concise(lab, Routing(NAMES, length=62, is_ipv6=True))
    return beside(concise(lab, Routing(NAMES)), {"ipv6": ipv6})


def groups(lab: Lab) -> Json:
    others = {
        "325 members": concise(lab, Balancing(NAMES, servers=325)),
        "1 of 2 usable": concise(lab, Balancing(NAMES, servers=2, is_degraded=True)),
        "1 of 325 usable": concise(lab, Balancing(NAMES, servers=325, is_degraded=True)),
    }
    return beside(concise(lab, Balancing(NAMES, servers=2)), others)


def latency(lab: Lab, names: int) -> Json:
    """Returns the median nanoseconds for which a forwarder has a lone frame."""
    medians = []
    with concise(lab, Switching(names), "--busy-poll") as program:
        program.nic.shared.traffic.gap = GAP
        for _ in range(ROUNDS):
            program.run(0.3)
            program.stop()
            medians.append(statistics.median(delay for *_, delay in program.nic.take_samples()))
    return spread(medians)


def measure() -> Json:
    with scratch() as lab:
        parts = [switching, full_size, stations, routing, groups]
        figures = {part.__name__: part(lab) for part in parts}
        sizes = [1000, NAMES, 10 * NAMES]
        return figures | {"latency ns": {names: latency(lab, names) for names in sizes}}
