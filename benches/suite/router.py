"""Measures routed ports beside `via MAC`, a pool beside a group, and the change of a member."""

import contextlib
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass

from .api import Api
from .forwarding import NAMES, beside
from .jobs import (
    OUTPUTS,
    Balancing,
    Routing,
    hop_address,
    is_routed_ipv4,
    output,
    routed_ports,
    via,
)
from .lab import READY, Json, Lab, ratios, scratch, spread
from .programs import concise
from .turns import ROUNDS, Program

MEMBERS = 100


@dataclass(frozen=True)
class RoutedPorts(Routing):
    """The ports have addresses, and so have the next hops, whose MACs are static entries."""

    def routes(self) -> Iterator[str]:
        yield "ip_dst,action"
        for address, hop in self.hosts():
            yield f"{address},p{output(hop)} via {hop_address(hop)}"

    def flags(self) -> str:
        return f"{super().flags()} --address p0=10.0.0.1/16 {routed_ports(self.hops)}"

    def is_for_port(self) -> bool:
        return True


@dataclass(frozen=True)
class Pooling(Balancing):
    def flags(self) -> str:
        return "--unknown @up"

    def is_right(self, port: int, frame: bytes) -> bool:
        server = int.from_bytes(frame[2:6])
        return server < self.servers and port == output(server) and is_routed_ipv4(frame, server)


@contextlib.contextmanager
def pooled(lab: Lab) -> Iterator[Program]:
    with concise(lab, Pooling(NAMES, servers=MEMBERS)) as program:
        program.run(0)
        api = Api(lab.folder / str(program.api))
        for server in range(MEMBERS):
            api.set_member("up", f"s{server}", via(server))
        program.stop()
        yield program


@contextlib.contextmanager
def with_routes_to_a_pool(lab: Lab, routes: int) -> Iterator[Api]:
    name = lab.new_name("pooled")
    with name.with_suffix(".csv").open("w") as file:
        file.writelines(f"{2 << 40 | index:012x},@up\n" for index in range(routes))
    ports = " ".join(f"--port p{port}=null" for port in range(1, OUTPUTS + 1))
    line = f"concise forward --routes {name}.csv --api {name}.sock --control {name}-c.sock {ports}"
    with lab.serve(line, READY):
        api = Api(name.with_suffix(".sock"))
        for server in range(MEMBERS):
            api.set_member("up", f"s{server}", via(server))
        yield api


def milliseconds_a_change(api: Api) -> float:
    times = []
    for step in range(20):
        start = time.perf_counter()
        api.set_member("up", "s0", via(0), weight=2 + step % 2)
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1000


def member_changes(lab: Lab) -> Json:
    with with_routes_to_a_pool(lab, 10) as few, with_routes_to_a_pool(lab, 10**7) as many:
        rounds = [[milliseconds_a_change(api) for api in [few, many]] for _ in range(ROUNDS)]
    with_few, with_many = ([times[at] for times in rounds] for at in [0, 1])
    return {"ms with 10 routes": spread(with_few), "10 M over 10": ratios(with_many, with_few)}


def routing(lab: Lab, names: int) -> Json:
    wide = concise(lab, Routing(names, cell_bits=32))
    routed = concise(lab, RoutedPorts(names))
    return beside(concise(lab, Routing(names)), {"routed": routed, "32 bits": wide})


def measure() -> Json:
    with scratch() as lab:
        figures = {f"{names} names": routing(lab, names) for names in [1000, NAMES]}
        group = concise(lab, Balancing(NAMES, servers=MEMBERS))
        figures["pool"] = beside(group, {"pool": pooled(lab)})
        return figures | {"change of a member": member_changes(lab)}
