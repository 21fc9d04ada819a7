"""Lets programs forward by turns, so that each ratio compares two rates of the same moment."""

import os
import signal
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

from .lab import Json
from .nic import Nic

ROUNDS = 9
WARM_UP = 0.15
SECONDS = 0.35

# The most frames that may be within a program when it is stopped.
IN_FLIGHT = 2048


@dataclass
class Program:
    process: int
    nic: Nic
    is_right: Callable[[int, bytes], bool]
    # What else was measured, such as the memory and the time to load the routes.
    figures: Json = field(default_factory=dict)
    control: Path | None = None
    api: Path | None = None

    def stop(self) -> None:
        os.kill(self.process, signal.SIGSTOP)
        for thread in Path(f"/proc/{self.process}/task").iterdir():
            while "T (stopped)" not in (thread / "status").read_text():
                time.sleep(0.001)

    def run(self, seconds: float) -> None:
        os.kill(self.process, signal.SIGCONT)
        time.sleep(seconds)

    def turn(self) -> float:
        """Lets the stopped program forward for a while, checks what it sent, and returns its Mpps."""
        list(self.nic.take_samples())
        missing = self.nic.received() - self.nic.sent()
        self.run(WARM_UP)
        before = self.nic.sent()
        start = time.perf_counter()
        time.sleep(SECONDS)
        rate = (self.nic.sent() - before) / (time.perf_counter() - start) / 1e6
        self.stop()

        lost = self.nic.received() - self.nic.sent() - missing
        if abs(lost) > IN_FLIGHT:
            raise RuntimeError(f"{lost} frames were lost or duplicated")
        samples = list(self.nic.take_samples())
        wrong = [
            (port, frame.hex()) for port, frame, _ in samples if not self.is_right(port, frame)
        ]
        if wrong or not samples:
            raise RuntimeError(f"{len(wrong)} of {len(samples)} samples are wrong: {wrong[:1]}")
        return rate


Start = AbstractContextManager[Program]


def by_turns(programs: dict[str, Program]) -> dict[str, list[float]]:
    """Returns each program's Mpps in each round."""
    rates: dict[str, list[float]] = {name: [] for name in programs}
    for _ in range(ROUNDS):
        for name, program in programs.items():
            rates[name].append(program.turn())
    return rates
