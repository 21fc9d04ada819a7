"""Measures what the history costs a load, how long a rollback takes, and the gap of a restart."""

import itertools
import os
import re
import signal
import subprocess
import time

from .bridge import Network
from .controller import CONTROL, FORWARD, NAMES, load
from .lab import READY, Json, Lab, ratios, scratch, spread

ROUNDS = 3
NO_HISTORY = "--history 0"


def loads(files: Lab, flags: str) -> list[float]:
    """Returns the seconds to load, to replace and, with a history, to roll that back."""
    with (
        scratch() as lab,
        lab.serve(FORWARD, "forwarding"),
        lab.serve(f"{CONTROL} {flags}", "connected"),
    ):
        seconds = [load(lab, f"{files.folder}/{name}.csv --replace") for name in ["here", "there"]]
        if not flags:
            seconds.append(lab.cost("concise route --api api.sock rollback 1")[0])
        return seconds


def cost(lab: Lab) -> Json:
    for name, actions in [("here", "a,b"), ("there", "b,a")]:
        lab.run(f"concise traffic --names {NAMES} --to {actions} --write-routes {name}.csv")
    rounds = []
    # Each goes first equally often, so that the order favours neither.
    for order in ROUNDS * [(NO_HISTORY, ""), ("", NO_HISTORY)]:
        seconds = {flags: loads(lab, flags) for flags in order}
        rounds.append(seconds[NO_HISTORY] + seconds[""])
    bare_new, bare_changed, new, changed, rollback = map(list, zip(*rounds, strict=True))
    return {
        "new routes, of the rate without": ratios(bare_new, new),
        "changed routes, of the rate without": ratios(bare_changed, changed),
        "seconds to roll back": spread(rollback),
    }


def restarts(lab: Lab, names: int) -> Json:
    """Returns the longest silence of a ping every 5 ms, across a SIGTERM and a new start."""
    lab.run(f"concise traffic --names {names} --to in,out --write-routes routes.csv")
    with (lab.folder / "routes.csv").open("a") as routes:
        routes.write("02:00:00:00:00:01,in\n02:00:00:00:00:02,out\n")
    gaps, ready = [], []
    with Network(lab, "restart").wired() as network:
        line = "concise forward --state state --routes routes.csv --port in=iface:in --port out=iface:out"
        line = network.on(network.switch, line)
        ping = network.on(network.left, "ping -D -i 0.005 -w 600 198.18.0.2").split()
        with lab.serve(line, READY):
            pass
        for _ in range(ROUNDS):
            with (lab.folder / "pings").open("w") as log:
                start = time.perf_counter()
                with lab.serve(line, "takes changes"):
                    ready.append(time.perf_counter() - start)
                    pinging = subprocess.Popen(ping, stdout=log, stderr=subprocess.DEVNULL)
                    time.sleep(0.5)
                with pinging, lab.serve(line, READY):
                    time.sleep(1)
                    pinging.send_signal(signal.SIGINT)
                    pinging.wait()
            replies = re.findall(r"\[([\d.]+)\] 64 bytes", (lab.folder / "pings").read_text())
            times = [float(reply) for reply in replies]
            if time.time() - times[-1] > 4:
                raise RuntimeError("the pings did not come back after the restart")
            gaps.append(max(later - earlier for earlier, later in itertools.pairwise(times)))
    return {"gap seconds": spread(gaps), "seconds until changes are taken": spread(ready)}


def measure() -> Json:
    if os.geteuid() != 0:
        raise RuntimeError("the gap of a restart needs root, to make namespaces")
    with scratch() as lab:
        figures = cost(lab)
    for names in [NAMES, 30 * NAMES]:
        with scratch() as lab:
            figures[f"restart with {names}"] = restarts(lab, names)
    return figures
