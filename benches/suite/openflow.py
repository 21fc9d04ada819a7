"""Measures how fast OpenFlow clients are served."""

import time

from .jobs import Switching
from .lab import READY, Json, Lab, scratch

FLOWS = 100_000


def openflow(lab: Lab, state: str, flows: int) -> Json:
    lines = (f"dl_dst={mac},actions=1\n" for mac, _ in Switching(flows).stations())
    (lab.folder / "flows").write_text("".join(lines))
    ofctl = f"ovs-ofctl -O OpenFlow13 {{}} unix:{lab.folder}/of.sock".format
    with lab.serve(f"concise forward --openflow of.sock --port a=null {state}", READY):
        rates = {}
        for verb, line in [
            ("add-flows", ofctl("add-flows") + " flows"),
            ("dump-flows", ofctl("dump-flows")),
        ]:
            start = time.perf_counter()
            lab.run(line)
            rates[verb] = round(flows / (time.perf_counter() - start))
    return rates


def measure() -> Json:
    with scratch() as lab:
        return {
            "flows a second": {
                "in memory": openflow(lab, "", FLOWS),
                "with a state": openflow(lab, "--state state", FLOWS // 10),
            },
        }
