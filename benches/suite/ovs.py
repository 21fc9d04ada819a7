"""Starts Open vSwitch on DPDK, with a flow for each name of a switching job."""

import contextlib
import os
import re
import statistics
from collections.abc import Iterator

from .jobs import OUTPUTS, Switching
from .lab import Lab, has_hugepages, resident_megabytes
from .nic import Nic
from .programs import CPU
from .turns import Program

# The settings of the caches in front of the datapath's classifier. The fastest is used.
CACHES = {
    "exact-match cache": "emc-insert-inv-prob=100 smc-enable=false",
    "signature cache": "emc-insert-inv-prob=0 smc-enable=true",
    "both caches": "emc-insert-inv-prob=100 smc-enable=true",
    "no cache": "emc-insert-inv-prob=0 smc-enable=false",
}


def configure(lab: Lab, settings: str) -> None:
    pairs = " ".join(f"other_config:{setting}" for setting in settings.split())
    lab.run(f"ovs-vsctl --no-wait set Open_vSwitch . {pairs}")


def load_flows(lab: Lab, job: Switching) -> float:
    """Adds the flows, and returns the seconds that took. Then adds the ports, the input last."""
    flows = (f"dl_dst={mac},actions=output:{port}\n" for mac, port in job.stations())
    (lab.folder / "flows.txt").write_text("".join(flows))
    seconds, _ = lab.cost("ovs-ofctl -O OpenFlow14 --bundle add-flows br flows.txt")
    for port in [*range(1, OUTPUTS + 1), 0]:
        lab.run(
            f"ovs-vsctl add-port br p{port} -- set interface p{port} type=dpdk"
            f" ofport_request={port or 99} options:dpdk-devargs=net_null{port}"
        )
    return seconds


def fill_datapath(lab: Lab, program: Program, names: int) -> None:
    """Lets the switch run until its datapath holds a flow for nearly every name."""
    appctl = f"ovs-appctl -t {lab.folder}/switch.ctl"
    for _ in range(120):
        # The switch starts with a small limit, and would raise it only by a thousand at a time.
        lab.run(f"{appctl} upcall/set-flow-limit {2 * names}")
        program.run(1)
        shown = lab.run(f"{appctl} dpctl/show")
        flows = re.search(r"flows: (\d+)", shown)
        if flows and int(flows[1]) >= 0.9999 * names:
            return
    raise RuntimeError(f"the datapath of Open vSwitch never held every flow: {shown}")


def rate_with(lab: Lab, program: Program, cache: str) -> float:
    configure(lab, CACHES[cache])
    program.run(1)
    program.stop()
    return statistics.median(program.turn() for _ in range(3))


@contextlib.contextmanager
def ovs(shared_lab: Lab, job: Switching) -> Iterator[Program]:
    lab = Lab(shared_lab.new_name("ovs"))
    lab.folder.mkdir()
    lab.env |= {f"OVS_{kind}DIR": str(lab.folder) for kind in ["RUN", "DB", "LOG", "SYSCONF"]}
    lab.run(f"ovsdb-tool create conf.db {os.environ['OVS_SCHEMA']}")
    nic = Nic(shared_lab, job)
    memory = "--in-memory" if has_hugepages() else "--no-huge --no-shconf -m 2048"
    outputs = " ".join(f"--vdev net_null{port},no-rx=1" for port in range(1, OUTPUTS + 1))
    devices = f"--no-pci {memory} --vdev net_null0 {outputs}"
    # The namespace keeps the bridge's own TAP devices away from the host.
    switch = f"unshare --net {nic.prefix} ovs-vswitchd-dpdk --unixctl={lab.folder}/switch.ctl"

    with lab.serve("ovsdb-server conf.db --remote=punix:db.sock", "ovsdb-server (Open vSwitch)"):
        lab.run("ovs-vsctl --no-wait init")
        lab.run(f"ovs-vsctl --no-wait set Open_vSwitch . other_config:dpdk-extra='\"{devices}\"'")
        configure(lab, f"dpdk-init=true pmd-cpu-mask={1 << CPU:x} max-idle=3600000")
        configure(lab, f"flow-limit={2 * job.names} max-revalidator=3600000")
        with lab.serve(switch, "DPDK Enabled") as process:
            lab.run("ovs-vsctl add-br br -- set bridge br datapath_type=netdev fail_mode=secure")
            program = Program(process, nic, job.is_right)
            program.figures["seconds to load"] = round(load_flows(lab, job), 2)
            fill_datapath(lab, program, job.names)
            program.figures["cache"] = max(CACHES, key=lambda each: rate_with(lab, program, each))
            rate_with(lab, program, program.figures["cache"])
            program.figures |= resident_megabytes(process)
            yield program
