"""Measures VXLAN: an endpoint and a gateway beside their peers, 64 M mappings, and one TCP stream."""

import contextlib
import json
import os
import time
from collections.abc import Iterator

from .bridge import ROUNDS, Network
from .forwarding import beside
from .jobs import VNI, Encapsulating, Gateway
from .lab import READY, Json, Lab, ratios, resident_megabytes, scratch, spread
from .peers import MILLION, compare
from .programs import concise, routes_file
from .turns import Program

MANY = Gateway(64 * MILLION, endpoints=10_000)


@contextlib.contextmanager
def under_a_controller(lab: Lab, figures: Json) -> Iterator[Program]:
    """Starts a gateway that gets its table from a controller, which is restarted once."""
    routes = routes_file(lab, MANY)
    with concise(lab, MANY, "--match vni,ip_target", has_controller=False) as program:
        line = f"concise controller --state state --api api.sock --switch gw={program.control}"
        program.run(0)
        for figure, flags in [
            ("seconds to load", f"--routes {routes} --layout compact"),
            ("seconds to restart", ""),
        ]:
            start = time.perf_counter()
            with lab.serve(f"{line} {flags}", "gw: connected") as controller:
                stats = f"concise stats --json --control {program.control}"
                while (table := json.loads(lab.run(stats))["table"])["names"] < MANY.names:
                    time.sleep(0.1)
                figures[figure] = round(time.perf_counter() - start)
                figures["controller"] = resident_megabytes(controller)
        figures["table MB"] = round(table["bytes"] / 1e6)
        figures["forwarder"] = resident_megabytes(program.process)
        program.stop()
        yield program


def many_mappings(lab: Lab) -> Json:
    figures: Json = {}
    others = {
        "64 M": under_a_controller(lab, figures),
        "1 M to 10,000": concise(lab, Gateway(MILLION, endpoints=MANY.endpoints)),
    }
    return beside(concise(lab, Gateway(MILLION)), others) | figures


@contextlib.contextmanager
def overlay(lab: Lab, name: str) -> Iterator[Network]:
    """The right host has its address on a VXLAN device. All have the usual MTU for that."""
    with Network(lab, name).wired() as network:
        right = network.right
        network.ip(right, "address flush dev eth0")
        network.ip(right, "address add 10.0.0.2/24 dev eth0")
        network.ip(
            right, f"link add vx mtu 1450 up type vxlan id {VNI} remote 10.0.0.1 dstport 4789"
        )
        network.ip(right, "address add 198.18.0.2/24 dev vx")
        network.ip(network.left, "link set eth0 mtu 1450")
        yield network


def tcp(lab: Lab) -> Json:
    if os.geteuid() != 0:
        raise RuntimeError("the comparison with the bridge needs root, to make namespaces")
    line = (
        "concise forward --learn --port in=iface:in --port out=iface:out --port vx=vxlan:10.0.0.1"
        f" --access in=10 --address out=10.0.0.1/24 --vni 10={VNI} --vtep {VNI}=10.0.0.2"
    )
    with (
        overlay(lab, "ours") as ours,
        overlay(lab, "bridge") as theirs,
        lab.serve(ours.on(ours.switch, line), READY),
    ):
        for arguments in [
            "address add 10.0.0.1/24 dev out",
            "link add name br up type bridge",
            f"link add vx mtu 1450 master br up type vxlan id {VNI} remote 10.0.0.2 dstport 4789",
            "link set dev in master br",
        ]:
            theirs.ip(theirs.switch, arguments)
        figures = {}
        for direction, flags in [("into the tunnel", ""), ("out of the tunnel", "--reverse")]:
            rounds = [(ours.tcp(flags), theirs.tcp(flags)) for _ in range(ROUNDS)]
            our_rates, their_rates = (list(each) for each in zip(*rounds, strict=True))
            figures[direction] = {
                "concise gbps": spread(our_rates),
                "bridge gbps": spread(their_rates),
                "concise / bridge": ratios(our_rates, their_rates),
            }
        return figures


def measure() -> Json:
    with scratch() as lab:
        return {
            "endpoint": compare(lab, Encapsulating(MILLION)),
            "gateway": compare(lab, Gateway(MILLION)),
            "mappings": many_mappings(lab),
            "tcp": tcp(lab),
        }
