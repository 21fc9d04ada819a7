"""Measures controllers on a three-member etcd: failovers, loads, changes, and etcd's size."""

import contextlib
import os
import signal
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from .controller import CONTROL, FORWARD
from .fleet import NAME, request
from .lab import Json, Lab, ratios, resident_megabytes, scratch, spread

HOSTS = [f"127.0.19.{at}" for at in (1, 2, 3)]
URLS = ",".join(f"http://{host}:12379" for host in HOSTS)
APIS = "--api c0.sock --api c1.sock --api c2.sock"

# A hundred changes a second.
CHANGES_A_DAY = 8_640_000


@contextlib.contextmanager
def etcd(lab: Lab) -> Iterator[None]:
    peers = ",".join(f"{host}=http://{host}:12380" for host in HOSTS)
    with contextlib.ExitStack() as running:
        for host in HOSTS:
            client, peer = f"http://{host}:12379", f"http://{host}:12380"
            line = (
                f"etcd --name {host} --initial-cluster {peers} --listen-client-urls {client} "
                f"--advertise-client-urls {client} --listen-peer-urls {peer} "
                f"--initial-advertise-peer-urls {peer}"
            )
            running.enter_context(lab.serve(line, "etcd Version"))
        yield


@contextlib.contextmanager
def cluster() -> Iterator[tuple[Lab, contextlib.ExitStack]]:
    """Starts etcd and a forwarder. The stack ends whatever else is started on it."""
    with scratch() as lab, etcd(lab), contextlib.ExitStack() as running:
        running.enter_context(lab.serve(FORWARD, "forwarding"))
        yield lab, running


def start(lab: Lab, running: contextlib.ExitStack, at: int) -> int:
    line = f"concise controller --etcd {URLS} --api c{at}.sock --switch s=s.sock --history 0"
    return running.enter_context(lab.serve(line, "lead"))


def seconds(lab: Lab, line: str) -> float:
    began = time.perf_counter()
    lab.run(line)
    return time.perf_counter() - began


def changes_a_second(lab: Lab, clients: int) -> int:
    def change(turn: int) -> float:
        target = f"/v1/routes/06000000{turn:04x}"
        return request(lab.folder / "c0.sock", "PUT", target, '{"action": "a"}')

    with ThreadPoolExecutor(clients) as threads:
        began = time.perf_counter()
        count = len(list(threads.map(change, range(1000 * clients, 1000 * clients + 2000))))
        return round(count / (time.perf_counter() - began))


def a_million() -> Json:
    embedded, on_etcd, failovers = [], [], []
    write = "concise traffic --names 1000000 --to a,b --write-routes all.csv"
    for _ in range(3):
        with scratch() as lab, lab.serve(FORWARD, "forwarding"), lab.serve(CONTROL, "connected"):
            lab.run(write)
            embedded.append(1e6 / seconds(lab, "concise route --api api.sock load all.csv"))
        with cluster() as (lab, running):
            processes = [start(lab, running, at) for at in range(3)]
            lab.run(write)
            on_etcd.append(1e6 / seconds(lab, f"concise route {APIS} load all.csv"))
            rates = {str(clients): changes_a_second(lab, clients) for clients in (1, 16)}
            for turn in range(3):
                status = lab.run(f"concise status {APIS}")
                leader = next(at for at in range(3) if f"c{at}.sock" in status)
                os.kill(processes[leader], signal.SIGKILL)
                failovers.append(seconds(lab, f"concise route {APIS} set {NAME} {'ab'[turn % 2]}"))
                processes[leader] = start(lab, running, leader)
    return {
        "seconds from a kill to the next change": spread(failovers),
        "routes loaded a second": spread(on_etcd),
        "over the embedded store": ratios(on_etcd, embedded),
        "single changes a second, by clients": rates,
    }


def ten_million() -> Json:
    with cluster() as (lab, running):
        processes = [start(lab, running, at) for at in range(2)]
        file = lab.folder / f"{HOSTS[0]}.etcd/member/snap/db"
        lab.run("concise traffic --names 10000000 --to a,b --write-routes all.csv")
        lab.run("concise route --api c0.sock load all.csv")
        for at, actions in enumerate(["b,a", "a,b"]):
            names = CHANGES_A_DAY // 10
            lab.run(f"concise traffic --names {names} --to {actions} --write-routes {at}.csv")
        sizes = [file.stat().st_size]
        for _ in range(5):
            for turn in range(10):
                lab.run(f"concise route --api c0.sock load {turn % 2}.csv")
            sizes.append(file.stat().st_size)
        leader, standby = (resident_megabytes(process)["resident MB"] for process in processes)
        os.kill(processes[0], signal.SIGKILL)
        return {
            "etcd's file in MB, after the load and each day": [round(size / 1e6) for size in sizes],
            "resident MB": {"leader": leader, "standby": standby},
            "seconds from a kill to the next change": round(
                seconds(lab, f"concise route {APIS} set {NAME} a"), 1
            ),
        }


def measure() -> Json:
    return {"1 M routes": a_million(), "10 M routes": ten_million()}
