"""Measures a controller at scale: restarts with many switches, and requests beside large work."""

import http.client
import re
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .controller import CONTROL, FORWARD, resident
from .lab import Json, Lab, scratch, spread

ROUTES_A_SWITCH = 20_000
LARGE_LOAD = 5_000_000
FLOWS = 1_000_000
NAME = "02:00:00:00:00:01"


def restart(switches: int) -> Json:
    """Times the start of a controller whose switches all have routes for the same names."""
    flags = " ".join(f"--switch s{at}=s{at}.sock" for at in range(switches))
    line, seconds = f"concise controller --state routes --api api.sock --history 0 {flags}", []
    with scratch() as lab:
        lab.run(f"concise traffic --names {ROUTES_A_SWITCH} --to a,b --write-routes routes.csv")
        with lab.serve(f"{line} --routes routes.csv", "controlling"):
            pass
        for _ in range(3):
            start = time.perf_counter()
            with lab.serve(line, "controlling"):
                seconds.append(time.perf_counter() - start)
    return spread(seconds)


def request(path: Path, method: str, target: str, body: str | None = None) -> float:
    """Returns the seconds that one request takes."""
    start, api = time.perf_counter(), http.client.HTTPConnection("localhost")
    with socket.socket(socket.AF_UNIX) as api.sock:
        api.sock.connect(str(path))
        api.request(method, target, body)
        response = api.getresponse()
        if response.read() and response.status not in (200, 404):
            raise RuntimeError(f"{target}: {response.status}")
    return time.perf_counter() - start


def beside(lab: Lab, line: str, probe: Callable[[int], float]) -> Json:
    """Runs a command, and calls `probe` until the command ends."""
    with ThreadPoolExecutor() as threads:
        start, work, waits = time.perf_counter(), threads.submit(lab.run, line), [0.0]
        while not work.done():
            waits.append(probe(len(waits)))
            time.sleep(0.005)
        work.result()
    seconds = time.perf_counter() - start
    return {
        "seconds": round(seconds, 2),
        "slowest request, seconds": round(max(waits), 3),
        "of the whole": round(max(waits) / seconds, 3),
    }


def large_loads() -> Json:
    reads = [("api", f"/v1/routes/{NAME}"), ("api", "/v1/status"), ("metrics", "/metrics")]
    figures = {}
    with (
        scratch() as lab,
        lab.serve(FORWARD, "forwarding"),
        lab.serve(f"{CONTROL} --metrics metrics.sock", "connected") as process,
    ):

        def read(turn: int) -> float:
            server, target = reads[turn % len(reads)]
            return request(lab.folder / f"{server}.sock", "GET", target)

        for name, actions in [("new routes", "a,b"), ("all changed", "b,a")]:
            lab.run(f"concise traffic --names {LARGE_LOAD} --to {actions} --write-routes all.csv")
            Path(f"/proc/{process}/clear_refs").write_text("5")
            figures[name] = beside(lab, "concise route --api api.sock load all.csv --replace", read)
            time.sleep(1)
            peak = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{process}/status").read_text())
            figures[name]["peak memory, of the loaded"] = round(
                int(peak[0]) * 1024 / resident(process), 2
            )
    return figures


def scans() -> Json:
    """Changes one route again and again, beside a dump and a delete that examine every flow."""
    with scratch() as lab:
        rows = (f"7,04{at:010x},a\n" for at in range(FLOWS))
        (lab.folder / "flows.csv").write_text("vlan,eth_dst,action\n" + "".join(rows))

        def change(turn: int) -> float:
            body = f'{{"action": "{"ab"[turn % 2]}"}}'
            return request(lab.folder / "api.sock", "PUT", f"/v1/routes/9,{NAME}", body)

        with (
            lab.serve(FORWARD, "forwarding"),
            lab.serve(f"{CONTROL} --routes flows.csv --openflow of.sock", "connected"),
        ):
            change(0)
            switch = f"unix:{lab.folder}/of.sock"
            return {
                verb: beside(lab, f"ovs-ofctl -O OpenFlow13 {verb} {switch} dl_vlan=7", change)
                for verb in ["dump-flows", "del-flows"]
            }


def measure() -> Json:
    return {
        "seconds to restart": {str(switches): restart(switches) for switches in [10, 100, 1000]},
        "a load of 5 M": large_loads(),
        "over 1 M flows": scans(),
    }
