"""Measures a controller with a million routes, its store on disk, and one forwarder."""

import re
import statistics
import time
from pathlib import Path

from .api import Api
from .lab import Json, Lab, scratch, spread

NAMES = 1_000_000
ROUNDS = 5
SINGLES = 2000
FORWARD = "concise forward --control s.sock --port a=null --port b=null --state s"
CONTROL = "concise controller --state routes --api api.sock --switch s=s.sock"


def resident(pid: int) -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096


def load(lab: Lab, arguments: str) -> float:
    start = time.perf_counter()
    answer = lab.run(f"concise route --api api.sock load {arguments}")
    if "applied on s" not in answer:
        raise RuntimeError(answer)
    return time.perf_counter() - start


def single_changes(lab: Lab, names: list[str]) -> Json:
    """Times single changes in milliseconds: until durable, and from then until acknowledged."""
    api = Api(lab.folder / "api.sock")
    times: dict[str, list[float]] = {"durable": [], "applied": []}
    for name in names:
        outcome, timing = api.set_route(name, "drop")
        if (outcome["changed"], outcome["applied"]) != (1, ["s"]):
            raise RuntimeError(outcome)
        for step, milliseconds in re.findall(r"(\w+);dur=([\d.]+)", timing):
            times[step].append(float(milliseconds))
    return {
        step: {"median": statistics.median(values), "p99": sorted(values)[len(values) * 99 // 100]}
        for step, values in times.items()
    }


def bytes_an_update(lab: Lab, rows: list[str]) -> float:
    """Returns a delta's bytes on the wire for each row, from the growth of the forwarder's log.

    A delta takes 5 bytes less in the log than on the wire.
    """
    log = lab.folder / "s/table.log"
    (lab.folder / "some.csv").write_text("".join(rows))
    before = log.stat().st_size
    load(lab, "some.csv")
    return (log.stat().st_size - before + 5) / len(rows)


def measure() -> Json:
    figures: dict[str, list[float]] = {}
    singles: Json = {}
    with scratch() as files:
        for name, actions in [("here", "a,b"), ("there", "b,a")]:
            files.run(f"concise traffic --names {NAMES} --to {actions} --write-routes {name}.csv")
        rows = (files.folder / "there.csv").read_text().splitlines(keepends=True)[1:]
        for _ in range(ROUNDS):
            with (
                scratch() as lab,
                lab.serve(FORWARD, "forwarding"),
                lab.serve(f"{CONTROL} --history 0", "connected") as pid,
            ):
                empty = resident(pid)
                round_ = {"new routes a second": NAMES / load(lab, f"{files.folder}/here.csv")}
                time.sleep(0.5)
                round_["bytes of memory a name"] = (resident(pid) - empty) / NAMES
                round_["bytes on the wire an update"] = bytes_an_update(lab, rows[:10_000])
                changed = NAMES - 10_000
                round_["changed routes a second"] = changed / load(
                    lab, f"{files.folder}/there.csv --replace"
                )
                time.sleep(0.5)
                round_["bytes of memory a name, after all changed"] = (
                    resident(pid) - empty
                ) / NAMES
                singles = single_changes(lab, [row.split(",")[0] for row in rows[:SINGLES]])
            for key, figure in round_.items():
                figures.setdefault(key, []).append(figure)
    return {key: spread(values) for key, values in figures.items()} | {
        "milliseconds for one change": singles
    }
