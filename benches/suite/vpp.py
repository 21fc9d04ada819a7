"""Starts VPP on a job. CONCISE_VPP is the path of a `vpp` program, with `vppctl` beside it."""

import contextlib
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .jobs import (
    OUTPUTS,
    OWN_MAC,
    VNI,
    Balancing,
    Encapsulating,
    Job,
    Routing,
    Switching,
    hop_address,
    hop_mac,
    output,
)
from .lab import Json, Lab, resident_megabytes
from .nic import Nic
from .programs import CPU
from .turns import Program

VECTOR = 256
GRE = 47


def program_path() -> Path | None:
    return Path(path).resolve() if (path := os.environ.get("CONCISE_VPP")) else None


def settings(folder: Path, job: Job) -> str:
    """Returns VPP's start-up file. Its heap is in transparent huge pages, as our table is."""
    buckets = max(1024, 1 << (job.names // 2).bit_length())
    devices = " ".join(f"vdev net_null{port},no-rx=1" for port in range(1, OUTPUTS + 1))
    return f"""
        unix {{ nodaemon runtime-dir {folder} cli-listen {folder}/cli.sock }}
        api-segment {{ prefix {folder.name}-{os.getpid()} }}
        statseg {{ size 512M }}
        memory {{ main-heap-size 4G }}
        cpu {{ main-core {CPU} }}
        buffers {{ buffers-per-numa 8192 }}
        l2fib {{ table-size 2G num-buckets {buckets} }}
        plugins {{
            plugin default {{ disable }}
            plugin dpdk_plugin.so {{ enable }}
            plugin lb_plugin.so {{ enable }}
            plugin vxlan_plugin.so {{ enable }}
        }}
        dpdk {{ no-pci no-multi-seg no-tx-checksum-offload vdev net_null0 {devices} }}
    """


def switching(ports: list[str], job: Switching) -> Iterator[str]:
    yield "create bridge-domain 1 learn 0 flood 0 uu-flood 0"
    yield from (f"set interface l2 bridge {port} 1" for port in ports)
    yield from (f"l2fib add {mac} 1 {ports[port]} static" for mac, port in job.stations())


def neighbours(ports: list[str], hops: int) -> Iterator[str]:
    yield f"set interface mac address {ports[0]} {OWN_MAC.hex(':')}"
    for number, port in enumerate(ports):
        yield f"set interface ip address {port} 10.{number}.0.1/16"
    for hop in range(hops):
        mac = hop_mac(hop).hex(":")
        yield f"set ip neighbor {ports[output(hop)]} {hop_address(hop)} {mac} static"


def routing(ports: list[str], job: Routing) -> Iterator[str]:
    yield from neighbours(ports, job.hops)
    for address, hop in job.hosts():
        yield f"ip route add {address}/32 via {hop_address(hop)} {ports[output(hop)]}"


def encapsulating(ports: list[str], job: Encapsulating) -> Iterator[str]:
    yield from (line for line in neighbours(ports, job.endpoints) if f" {ports[0]} " not in line)
    yield "create bridge-domain 1 learn 0 flood 0 uu-flood 0"
    yield f"set interface l2 bridge {ports[0]} 1"
    for end in range(job.endpoints):
        yield f"create vxlan tunnel src 10.1.0.1 dst {hop_address(end)} vni {VNI} instance {end}"
        yield f"set interface l2 bridge vxlan_tunnel{end} 1 1"
    yield from (f"l2fib add {mac} 1 vxlan_tunnel{end} static" for mac, end in job.remote_stations())


def balancing(ports: list[str], job: Balancing) -> Iterator[str]:
    yield from neighbours(ports, job.servers)
    yield f"lb conf ip4-src-address 10.0.0.1 buckets {1 << job.names.bit_length()} timeout 3600"
    yield "lb vip 198.19.0.1/32 encap gre4 new_len 4096"
    yield from (f"lb as 198.19.0.1/32 {hop_address(server)}" for server in range(job.servers))


def is_balanced(port: int, frame: bytes) -> bool:
    """VPP's balancer has a hash of its own, and puts each packet in GRE."""
    return frame[23] == GRE and port == output(int.from_bytes(frame[2:6]))


def commands(ports: list[str], job: Job) -> Iterator[str]:
    if isinstance(job, Encapsulating):
        return encapsulating(ports, job)
    if isinstance(job, Switching):
        return switching(ports, job)
    if isinstance(job, Routing):
        return routing(ports, job)
    assert isinstance(job, Balancing)
    return balancing(ports, job)


def check_runtime(control: Callable[[str], str], program: Program) -> Json:
    """Checks in `show runtime` that the vectors are full, and that no frame is dropped."""
    program.run(1)
    control("clear runtime")
    time.sleep(0.5)
    runtime = control("show runtime")
    program.stop()
    nodes = re.findall(r"^(\S+) +(?:active|polling) +(\d+) +(\d+)", runtime, re.MULTILINE)
    sizes = {node: int(frames) / int(calls) for node, calls, frames in nodes if int(frames)}
    if sizes["dpdk-input"] < 0.99 * VECTOR or any("drop" in node for node in sizes):
        raise RuntimeError(f"VPP drops frames, or its vectors are not full:\n{runtime}")
    return {"frames a vector": round(sizes["dpdk-input"], 1)}


@contextlib.contextmanager
def vpp(lab: Lab, job: Job) -> Iterator[Program]:
    path = program_path()
    assert path
    folder = lab.new_name("vpp")
    folder.mkdir()
    (folder / "startup.conf").write_text(settings(folder, job))
    nic = Nic(lab, job)

    def control(command: str) -> str:
        return lab.run(f"{path.parent}/vppctl -s {folder}/cli.sock {command}")

    with lab.serve(f"{nic.prefix} {path} -c {folder}/startup.conf", folder / "cli.sock") as process:
        ports = re.findall(r"^(\S+) +[1-9] +down", control("show interface"), re.MULTILINE)
        with (folder / "commands").open("w") as file:
            file.writelines(f"{command}\n" for command in commands(ports, job))
        for port in ports[1:]:
            control(f"set interface state {port} up")
        start = time.perf_counter()
        if errors := control(f"exec {folder}/commands").strip():
            print(errors[:300])
        program = Program(process, nic, is_balanced if isinstance(job, Balancing) else job.is_right)
        program.figures["seconds to load"] = round(time.perf_counter() - start, 2)
        control(f"set interface state {ports[0]} up")
        program.figures |= check_runtime(control, program) | resident_megabytes(process)
        yield program
