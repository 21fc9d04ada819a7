"""Starts Concise or testpmd on a job, and leaves it stopped until its turn."""

import contextlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path

from .jobs import OUTPUTS, Job
from .lab import READY, Lab, has_hugepages, resident_megabytes
from .nic import Nic
from .turns import Program

CPUS = sorted(os.sched_getaffinity(0))
CPU = CPUS[-1]
# A routed port has made its last announcement after this many seconds.
ANNOUNCING = 2.2


def routes_file(lab: Lab, job: Job) -> Path:
    path = lab.folder / f"{hash((type(job), job)):x}.csv"
    if not path.exists():
        with path.open("w") as file:
            file.writelines(f"{line}\n" for line in job.routes())
    return path


@contextlib.contextmanager
def concise(
    lab: Lab,
    job: Job,
    flags: str = "",
    command: str = "concise",
    routes: Job | None = None,
    has_controller: bool = True,
) -> Iterator[Program]:
    """Starts a forwarder. Its built-in controller has the routes of `routes`, or of `job`."""
    nic = Nic(lab, job)
    outputs = " ".join(f"--port p{port}=null" for port in range(1, OUTPUTS + 1))
    lcores = "" if "--lcores" in flags else f"--lcores {CPU}"
    name = lab.new_name("concise")
    controller = ""
    if has_controller:
        controller = f"--routes {routes_file(lab, routes or job)} --api {name}-api.sock"
    line = (
        f"{nic.prefix} {command} forward {controller} {lcores}"
        f" --control {name}.sock --port p0=vdev:net_null0 {outputs}"
        f" {job.flags()} {flags}"
    )
    start = time.perf_counter()
    with lab.serve(line, READY) as process:
        program = Program(process, nic, job.is_right)
        program.figures["seconds to load"] = round(time.perf_counter() - start, 2)
        program.control = Path(f"{name}.sock")
        program.api = Path(f"{name}-api.sock")
        if "--address" in line:
            program.run(ANNOUNCING)
        if job.is_for_port():
            ports = json.loads(lab.run(f"concise port list --json --control {program.control}"))
            nic.shared.traffic.headers[:6] = bytes.fromhex(ports["p0"]["mac"].replace(":", ""))
        program.run(0.3)
        program.stop()
        program.figures |= resident_megabytes(process)
        yield program


@contextlib.contextmanager
def testpmd(lab: Lab, job: Job, burst: int) -> Iterator[Program]:
    """Starts a loop that swaps each frame's MACs, and sends all frames to one port."""
    nic = Nic(lab, job)
    memory = "--in-memory" if has_hugepages() else "--no-huge --no-shconf -m 512"
    line = (
        f"{nic.prefix} stdbuf -oL dpdk-testpmd --lcores 0@{CPUS[0]},1@{CPU} --no-pci --no-telemetry"
        f" {memory} --vdev net_null0 --vdev net_null1,no-rx=1 -- --forward-mode macswap"
        f" --burst {burst} --total-num-mbufs 8192 --no-flush-rx --no-mlockall --stats-period 3600"
    )
    with lab.serve(line, "packet forwarding") as process:
        program = Program(process, nic, lambda _, frame: frame[0:2] == job.headers()[6:8])
        program.run(0.3)
        program.stop()
        yield program
