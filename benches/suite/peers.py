"""Compares Concise with VPP, Open vSwitch and testpmd, on one core and the same frames."""

import contextlib
import sys
from collections.abc import Mapping

from . import vpp
from .jobs import Balancing, Gateway, Job, Routing, Switching
from .lab import Json, Lab, ratios, scratch, spread
from .ovs import ovs
from .programs import concise, testpmd
from .turns import Start, by_turns

MILLION = 1_000_000
JOBS: dict[str, list[Job]] = {
    "switching": [Switching(names) for names in [1000, 100_000, MILLION, 10**7, 30 * MILLION]],
    "routing": [Routing(1000), Routing(MILLION)],
    "balancing": [Balancing(MILLION)],
}

# Beyond these numbers of names, loading the peer takes too long.
MOST_FOR_VPP = 10 * MILLION
MOST_FOR_OVS = MILLION

# In each round, testpmd counts with the faster of these sizes of burst.
BURSTS = [32, 64]


def compare(lab: Lab, job: Job, ours: Mapping[str, Start] | None = None) -> Json:
    """`ours` has the forwarders, if they need more than their flags and their routes."""
    starts = dict(ours or {}) or {
        "concise": concise(lab, job),
        "concise, AVX2": concise(lab, job, command="env OTHELLO_KERNEL=AVX2 concise"),
    }
    if job.names >= 10 * MILLION:
        starts["concise, compact"] = concise(lab, job, "--layout compact")
    if vpp.program_path() and job.names <= MOST_FOR_VPP and not isinstance(job, Gateway):
        starts["vpp"] = vpp.vpp(lab, job)
    if type(job) is Switching and job.names <= MOST_FOR_OVS:
        starts["ovs"] = ovs(lab, job)
    starts |= {f"burst {burst}": testpmd(lab, job, burst) for burst in BURSTS}

    with contextlib.ExitStack() as running:
        programs = {name: running.enter_context(start) for name, start in starts.items()}
        rates = by_turns(programs)
    rates["testpmd"] = list(map(max, *(rates.pop(f"burst {burst}") for burst in BURSTS)))
    figures: Json = {"names": job.names}
    for name, rate in rates.items():
        figures[name] = {"mpps": spread(rate), "of testpmd": ratios(rate, rates["testpmd"])}
        if ours:
            figures[name]["of the first"] = ratios(rate, rates[next(iter(ours))])
        if "vpp" in rates:
            figures[name]["over vpp"] = ratios(rate, rates["vpp"])
        if name in programs:
            figures[name] |= programs[name].figures
    return figures


def measure() -> Json:
    if not vpp.program_path():
        print("SKIPPED VPP: set CONCISE_VPP to the path of a `vpp` program", file=sys.stderr)
    with scratch() as lab:
        return {kind: [compare(lab, job) for job in jobs] for kind, jobs in JOBS.items()}
