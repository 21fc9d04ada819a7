"""Measures the load balancer: its rate beside VPP's, what pins cost, and how soon one arrives."""

import contextlib
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

from .api import Api
from .cluster import URLS, etcd
from .jobs import ACK, OWN_MAC, PEER_MAC, SYN, Serving, hop_address, name, output, tcp_segment
from .lab import READY, Json, Lab, resident_megabytes, scratch
from .peers import MILLION, compare
from .programs import concise
from .turns import Program

JOB = Serving(MILLION)
PINS = 10 * MILLION
SERVICE = "services/198.19.0.1:80/tcp"
CONNECTIONS = 500
PAYLOAD = bytes(6)


@contextlib.contextmanager
def serving(lab: Lab, flags: str = "") -> Iterator[Program]:
    with concise(lab, JOB, flags) as program:
        program.run(0)
        api = Api(lab.folder / str(program.api))
        for server in range(JOB.servers):
            api.set_member("web", f"s{server}", f"p{output(server)} ipip {hop_address(server)}")
        api.put(SERVICE, {"pool": "web", "idle": 86_400})
        program.stop()
        yield program


@contextlib.contextmanager
def changing(lab: Lab) -> Iterator[Program]:
    """Drains a tenth of the servers. The job's connections are pinned, and then many others."""
    with serving(lab, f"--state state --layout compact --pin-limit {PINS}") as program:
        program.run(0)
        api = Api(lab.folder / str(program.api))
        for server in range(JOB.servers // 10):
            api.put(f"pools/web/members/s{server}/drain")
        time.sleep(3)

        def table() -> Json:
            stats: Json = json.loads(lab.run(f"concise stats --json --control {program.control}"))
            return dict(stats["table"])

        before = table()["names"]
        start = time.perf_counter()
        program.nic.shared.traffic.names = 500 * MILLION
        for goal in [MILLION, PINS]:
            while (pins := table()["names"]) < goal:
                time.sleep(0.2)
            rate = round((pins - before) / (time.perf_counter() - start))
            program.figures[f"pins a second, up to {goal}"] = rate
        program.nic.shared.traffic.names = JOB.names
        time.sleep(5)
        program.figures["bytes a pin"] = round(table()["bytes"] / PINS, 2)
        program.figures |= resident_megabytes(program.process)
        program.stop()
        yield program


def await_pin(api: Api, version: int) -> None:
    deadline = time.monotonic() + 10
    while any(own["applied_version"] <= version for own in api.get("status")["switches"].values()):
        if time.monotonic() > deadline:
            raise RuntimeError("a connection was not pinned")
        time.sleep(0.0002)


def window(lab: Lab, store: str) -> Json:
    """Returns the milliseconds from a client's ACK until two balancers have its pin."""
    forward = "concise forward --address 10.0.0.1/24"
    control = f"concise controller --match flow {store} --api api.sock --switch x=x.sock --switch y=y.sock"
    with (
        lab.serve(f"{forward} --state x --control x.sock --port up=iface:up", READY),
        lab.serve(f"{forward} --state y --control y.sock --port up=null", READY),
        lab.serve(control, "switch y: connected"),
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire,
    ):
        wire.bind(("client", 0))
        api = Api(lab.folder / "api.sock")
        api.set_member("web", "old", "up via 02:00:00:00:00:01")
        api.put(SERVICE, {"pool": "web"})
        api.set_member("web", "new", "up via 02:00:00:00:00:02")
        api.put("pools/web/members/old/drain")
        time.sleep(1)
        times = []
        for client in range(CONNECTIONS):
            version = api.get("status")["version"]
            wire.send(OWN_MAC + PEER_MAC + tcp_segment(name(client), SYN, 0) + PAYLOAD)
            time.sleep(0.02 + client % 10 / 1000)
            start = time.perf_counter()
            wire.send(OWN_MAC + PEER_MAC + tcp_segment(name(client), ACK, 1) + PAYLOAD)
            await_pin(api, version)
            times.append(1000 * (time.perf_counter() - start))
    cuts = statistics.quantiles(times, n=100)
    return {"median": round(cuts[49], 1), "99%": round(cuts[98], 1)}


def windows() -> Json:
    """Runs in a network namespace of its own."""
    with scratch() as lab:
        lab.run("ip link set lo up")
        lab.run(f"ip link add name up address {OWN_MAC.hex(':')} up type veth peer name client")
        lab.run("ip link set client up")
        figures = {"embedded store": window(lab, "--state state")}
    with scratch() as lab, etcd(lab):
        return figures | {"three members of etcd": window(lab, f"--etcd {URLS}")}


def measure() -> Json:
    if os.geteuid() != 0:
        raise RuntimeError("the balancer's benchmark needs root, to make a namespace")
    with scratch() as lab:
        rates = compare(lab, JOB, {"concise": serving(lab), "during a change": changing(lab)})
    in_namespace = ["unshare", "--net", sys.executable, "-m", __name__]
    return {"rates": rates, "window ms": json.loads(subprocess.check_output(in_namespace))}


if __name__ == "__main__":
    print(json.dumps(windows()))
