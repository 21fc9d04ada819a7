"""Concise as a switch of Mininet. docs/mininet.md is the manual.

sudo mn --custom concise.py --switch concise --controller remote --topo tree,2 --test pingall
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from mininet.node import Switch


class ConciseSwitch(Switch):
    """One forwarder, with an `iface:` port for each of the switch's links.

    `match` is the forwarder's --match. Commas separate the options of `mn`, so its fields are
    joined by `+`. `flags` holds any further flags of `concise forward`.
    """

    def __init__(
        self, name: str, match: str = "in_port+eth_src+eth_dst", flags: str = "", **params: Any
    ) -> None:
        super().__init__(name, **params)
        self.flags = ["--match", match.replace("+", ","), *flags.split()]
        self.forwarder: subprocess.Popen[bytes] | None = None

    @classmethod
    def setup(cls) -> None:
        if not shutil.which("concise"):
            raise SystemExit(
                "*** concise is not on the PATH; install it, or use sudo -E env PATH=$PATH"
            )

    def start(self, controllers: list[Any]) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix=f"concise-{self.name}-"))
        line = ["concise", "forward", *self.flags, "--insecure", "--datapath-id", f"0x{self.dpid}"]
        for service in ["control", "api", "openflow"]:
            line += [f"--{service}", str(self.folder / service)]
        for controller in controllers:
            line += ["--openflow-connect", f"{controller.IP()}:{controller.port}"]
        # Concise numbers its ports in order, so a number that Mininet skips gets a null port.
        for number in range(1, max(1, *self.intfs) + 1):
            link = self.intfs.get(number)
            line += ["--port", f"{link}=iface:{link}" if link else f"unused{number}=null"]

        log = self.folder / "log"
        with log.open("w") as output:
            self.forwarder = self.popen([*line, "--", "--no-huge"], stdout=output, stderr=output)
        while "forwarding between" not in log.read_text():
            if self.forwarder.poll() is not None:
                raise RuntimeError(f"{self.name} did not start:\n{log.read_text()}")
            time.sleep(0.02)

    def connected(self) -> bool:
        return "connected to OpenFlow" in (self.folder / "log").read_text()

    def dpctl(self, verb: str, *arguments: str) -> Any:
        return self.cmd("ovs-ofctl -O OpenFlow13", verb, f"unix:{self.folder}/openflow", *arguments)

    def attach(self, link: Any) -> None:
        self.cmd("ip link set", link, "up")
        self.cmd(f"concise port --control {self.folder}/control add {link}=iface:{link}")

    def detach(self, link: Any) -> None:
        self.cmd(f"concise port --control {self.folder}/control del {link}")

    def stop(self, deleteIntfs: bool = True) -> None:
        if self.forwarder:
            self.forwarder.terminate()
            self.forwarder.wait()
            self.forwarder = None
            shutil.rmtree(self.folder)
        super().stop(deleteIntfs)


switches = {"concise": ConciseSwitch}
