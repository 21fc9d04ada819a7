"""Checks every one of ten billion frames, while their routes change.

Half of the names never change. The other half, whose index has the bit 4 set, move between their
own port and the next. Other names come and go, which moves the cells of all and replaces the table.
"""

import itertools
import time

from . import programs
from .jobs import OUTPUTS, Switching, output
from .lab import Json, Lab, scratch
from .turns import IN_FLIGHT

FRAMES = 10**10
NAMES = 1_000_000
# A load of this many routes is sent as a delta.
PART = 20_000
PARTS = NAMES // 2 // PART


def write_changes(lab: Lab, job: Switching) -> list[str]:
    """Writes the files of one cycle, and returns their names in order."""
    moving = [(mac, index) for index, (mac, _) in enumerate(job.stations()) if index & OUTPUTS]
    names = []
    for shift, part in itertools.product([1, 0], range(PARTS)):
        span = range(part * PART, (part + 1) * PART)
        rows = [f"{moving[at][0]},p{output(moving[at][1] + shift)}" for at in span]
        rows += [f"0a{at:010x},{'drop' if shift else ''}" for at in span]
        names.append(f"change-{shift}-{part}.csv")
        (lab.folder / names[-1]).write_text("\n".join(["eth_dst,local", *rows, ""]))
    return names


def check(lab: Lab, layout: str, frames: int) -> Json:
    job = Switching(NAMES)
    changes = itertools.cycle(write_changes(lab, job))
    with programs.concise(lab, job, f"--layout {layout} --history 0") as program:
        nic = program.nic
        before = nic.sent()
        nic.shared.traffic.is_checked = 1
        start = time.perf_counter()
        program.run(0)
        changed = 0
        while nic.sent() - before < frames:
            lab.run(f"concise route --api {program.api} load {next(changes)}")
            changed += 2 * PART
        program.stop()
        if nic.sent("moved") == 0:
            raise RuntimeError("no frame has followed a route that moved")
        return {
            "frames": nic.sent() - before,
            "frames that followed a moved route": nic.sent("moved"),
            "misdelivered": nic.sent("misdelivered"),
            "lost": max(0, nic.received() - nic.sent() - IN_FLIGHT),
            "routes changed": changed,
            "seconds": round(time.perf_counter() - start),
        }


def measure() -> Json:
    with scratch() as lab:
        return {layout: check(lab, layout, FRAMES // 2) for layout in ["othello", "compact"]}
