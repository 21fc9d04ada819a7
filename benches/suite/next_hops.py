"""Measures changes of routes in a table that has 100,000 different `via` actions."""

import itertools
import os
import shutil
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from .api import Api
from .lab import Json, Lab, ratios, scratch, spread

HOPS = 100_000
CHANGES = 500
ROUNDS = 5
PAUSE = 1.5
FORWARD = "concise forward --control s.sock --port b=null"
CONTROL = "concise controller --state routes --api api.sock --switch s=s.sock --cell-bits 32"


def mac(kind: int, number: int) -> str:
    return bytes([2, kind, *number.to_bytes(4)]).hex(":")


def via(number: int) -> str:
    return f"b via {mac(9, number)}"


def management_seconds(process: int) -> float:
    """Returns the CPU time of the forwarder's thread that applies changes."""
    for task in Path(f"/proc/{process}/task").iterdir():
        if (task / "comm").read_text() == "management\n":
            return int((task / "schedstat").read_text().split()[0]) / 1e9
    raise RuntimeError("the forwarder has no management thread")


def microseconds_a_change(api: Api, forwarder: int, changes: list[tuple[str, str]]) -> float:
    before = management_seconds(forwarder)
    for name, action in changes:
        outcome, _ = api.set_route(name, action)
        if outcome["applied"] != ["s"] or outcome["unchanged"]:
            raise RuntimeError(outcome)
    return (management_seconds(forwarder) - before) / len(changes) * 1e6


def seconds_to_catch_up(api: Api, forwarder: int, changes: Iterator[tuple[str, str]]) -> float:
    """Makes changes in turn, and times from the end of a pause until one is applied at once."""
    os.kill(forwarder, signal.SIGSTOP)
    resumed = time.monotonic() + PAUSE
    threading.Timer(PAUSE, os.kill, [forwarder, signal.SIGCONT]).start()
    while not api.set_route(*next(changes))[0]["applied"]:
        if time.monotonic() > resumed + 30:
            raise RuntimeError("the forwarder has not caught up in 30 s")
    return time.monotonic() - resumed


def seconds_to_first_frame(lab: Lab, state: str) -> float:
    """Times a forwarder that starts from a copy of `state`, forwards one frame and exits."""
    shutil.copytree(lab.folder / state, lab.folder / "copy", dirs_exist_ok=True)
    seconds, _ = lab.cost(f"{FORWARD} --port a=pcap:in=one.pcap --state copy")
    return seconds


def measure() -> Json:
    with scratch() as lab:
        routes = (f"{mac(0, number)},{via(number)}\n" for number in range(HOPS))
        (lab.folder / "routes.csv").write_text("".join(routes))
        lab.run("concise traffic --routes routes.csv --count 1 --pcap one.pcap")
        # Each of these changes defines an action and frees another.
        new = ((mac(0, step % HOPS), via(HOPS + step)) for step in itertools.count())
        old = [(mac(1, 0), via(HOPS - 1 - step)) for step in range(CHANGES)]
        with (
            lab.serve(f"{FORWARD} --port a=null --state s", "forwarding") as forwarder,
            lab.serve(f"{CONTROL} --routes routes.csv", "connected"),
        ):
            api = Api(lab.folder / "api.sock")
            while not api.set_route(mac(1, 0), via(0))[0]["applied"]:
                time.sleep(0.1)
            shutil.copytree(lab.folder / "s", lab.folder / "empty")
            (lab.folder / "empty/table.log").write_bytes(b"")
            with_new, with_old = [], []
            for turn in range(ROUNDS):
                changes = list(itertools.islice(new, CHANGES))
                with_new.append(microseconds_a_change(api, forwarder, changes))
                if turn == 0:
                    shutil.copytree(lab.folder / "s", lab.folder / "logged")
                with_old.append(microseconds_a_change(api, forwarder, old))
            catching_up = [seconds_to_catch_up(api, forwarder, new) for _ in range(ROUNDS)]
        logged, empty = [], []
        for _ in range(ROUNDS):
            logged.append(seconds_to_first_frame(lab, "logged"))
            empty.append(seconds_to_first_frame(lab, "empty"))
    return {
        "microseconds for a new action": spread(with_new),
        "over an old action": ratios(with_new, with_old),
        "seconds to restart with a log": spread(logged),
        "over an empty log": ratios(logged, empty),
        "seconds to catch up": spread(catching_up),
    }
