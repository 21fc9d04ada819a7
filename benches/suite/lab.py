"""Runs programs in a scratch folder, and summarises their figures."""

import contextlib
import itertools
import os
import re
import shlex
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

READY = "forwarding between"


def spread(samples: Iterable[float]) -> Json:
    values = sorted(samples)
    figures = {"median": statistics.median(values), "least": values[0], "greatest": values[-1]}
    return {key: float(f"{value:.4g}") for key, value in figures.items()}


def ratios(ours: list[float], theirs: list[float]) -> Json:
    """Returns the spread of the ratios, each of which compares two figures from one round."""
    return spread(x / y for x, y in zip(ours, theirs, strict=True))


def resident_megabytes(process: int) -> Json:
    """Returns a process's resident memory, and apart from it the hugepages that DPDK has mapped."""
    status = Path(f"/proc/{process}/status").read_text()
    kilobytes = dict(re.findall(r"(\w+):\s+(\d+) kB", status))
    return {
        "resident MB": round(int(kilobytes["VmRSS"]) / 1000),
        "hugepages MB": round(int(kilobytes["HugetlbPages"]) / 1000),
    }


def has_hugepages() -> bool:
    free = re.search(r"HugePages_Free:\s+(\d+)", Path("/proc/meminfo").read_text())
    return free is not None and int(free[1]) >= 256


class Lab:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.env = os.environ | {"CONCISE_RUNTIME_DIR": str(folder)}
        self.numbers = itertools.count()

    def new_name(self, stem: str) -> Path:
        return self.folder / f"{stem}{next(self.numbers)}"

    def run(self, line: str) -> str:
        done = subprocess.run(
            shlex.split(line),
            cwd=self.folder,
            env=self.env,
            capture_output=True,
            text=True,
            timeout=600,
            check=False,
        )
        if done.returncode != 0:
            raise RuntimeError(f"{line}\n{done.stderr}")
        return done.stdout

    def cost(self, line: str) -> tuple[float, int]:
        """Runs a command, and returns the seconds that it took and its peak memory in bytes."""
        start = time.perf_counter()
        with subprocess.Popen(
            shlex.split(line), cwd=self.folder, env=self.env, stderr=subprocess.DEVNULL
        ) as child:
            _, status, usage = os.wait4(child.pid, 0)
        if status != 0:
            raise RuntimeError(f"{line} failed")
        return time.perf_counter() - start, usage.ru_maxrss * 1024

    @contextlib.contextmanager
    def serve(self, line: str, ready: str | Path) -> Iterator[int]:
        """Starts a daemon, waits until it logs or creates `ready`, and yields its process id."""
        with (
            tempfile.NamedTemporaryFile("w+") as log,
            subprocess.Popen(
                shlex.split(line), cwd=self.folder, env=self.env, stdout=log, stderr=log
            ) as child,
        ):
            try:
                deadline = time.monotonic() + 600
                while True:
                    text = Path(log.name).read_text()
                    if ready.exists() if isinstance(ready, Path) else ready in text:
                        break
                    if child.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError(f"{line}\n{text}")
                    time.sleep(0.01)
                yield child.pid
            finally:
                child.terminate()
                child.send_signal(signal.SIGCONT)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(3)
                child.kill()


@contextlib.contextmanager
def scratch() -> Iterator[Lab]:
    with tempfile.TemporaryDirectory() as folder:
        yield Lab(Path(folder))
