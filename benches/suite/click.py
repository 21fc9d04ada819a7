"""Compares the Concise element for Click with Click's HashTable, in the paper's configuration."""

import os
import shutil
from pathlib import Path

from .lab import Json, Lab, ratios, scratch, spread

CHECKOUT = Path(__file__).parents[2]
PACKETS = 8_000_000
ROUNDS = 7

SWITCHES = {
    "Concise": "Concise(in a b c d, IMAGE routes.img, OFFSET 14)",
    "hash": "TableSwitch({})",
}


def is_installed() -> bool:
    return shutil.which("click-buildtool") is not None


def turn(lab: Lab, switch: str, names: int) -> float:
    outputs = "".join(f"s[{port}] -> c{port} :: Counter -> Discard;\n" for port in range(6))
    counts = " ".join(f"$(c{port}.count)" for port in range(6))
    (lab.folder / "run.click").write_text(
        f'require(package "concise");\nNameSource({names}, {PACKETS}) -> s :: {switch.format(names)};\n'
        f'{outputs}DriverManager(set start $(now), wait, print "$(sub $(now) $start) {counts}");\n'
    )
    seconds, *sent = lab.run("click run.click").split()
    if sent != ["0", *[str(PACKETS // 4)] * 4, "0"]:
        raise RuntimeError(f"{switch} sent {sent}")
    return PACKETS / float(seconds) / 1e6


def compare(lab: Lab, names: int) -> Json:
    spelled = (
        (number * 0x9E3779B97F4A7C15 % 2**64).to_bytes(8, "little") for number in range(names)
    )
    routes = (f"0x{name.hex()},{'abcd'[number % 4]}\n" for number, name in enumerate(spelled))
    (lab.folder / "routes.csv").write_text("bytes:14:8,action\n" + "".join(routes))
    lab.run("concise build routes.csv -o routes.img")
    rounds = [[turn(lab, switch, names) for switch in SWITCHES.values()] for _ in range(ROUNDS)]
    ours, theirs = (list(rates) for rates in zip(*rounds, strict=True))
    return {"names": names, "mpps": spread(ours), "over HashTable": ratios(ours, theirs)}


def measure() -> Json:
    with scratch() as lab:
        for folder in ["click", "benches/click"]:
            shutil.copytree(CHECKOUT / folder, lab.folder, dirs_exist_ok=True)
        lab.env["PKG_CONFIG_PATH"] = f"{os.environ['CONCISE_LIBRARY']}/lib/pkgconfig"
        lab.run("make")
        lab.env["CLICKPATH"] = f"{lab.folder}:"
        return {"runs": [compare(lab, 10**power) for power in range(3, 7)]}
