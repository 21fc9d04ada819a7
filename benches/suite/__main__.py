"""Runs the named benchmarks, or all, writes their figures to docs/figures, and draws the plots."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from . import (
    balancer,
    bridge,
    churn,
    click,
    cluster,
    controller,
    fleet,
    forwarding,
    history,
    loading,
    next_hops,
    openflow,
    peers,
    plots,
    router,
    tunnels,
)
from .lab import Json

FIGURES = Path(__file__).parents[2] / "docs/figures"
PAPER = "cargo bench --locked -q --features baselines --bench paper"


def printed(line: str) -> Json:
    """Runs a program with huge pages for its large blocks, and returns the JSON that it prints."""
    env = os.environ | {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
    figures: Json = json.loads(subprocess.check_output(line.split(), env=env))
    return figures


# `loading` runs first, because a child process's peak memory starts at its parent's peak.
PARTS: dict[str, Callable[[], Json]] = {
    "loading": loading.measure,
    "controller": controller.measure,
    "history": history.measure,
    "next-hops": next_hops.measure,
    "fleet": fleet.measure,
    "cluster": cluster.measure,
    "peers": peers.measure,
    "forwarding": forwarding.measure,
    "churn": churn.measure,
    "router": router.measure,
    "tunnels": tunnels.measure,
    "balancer": balancer.measure,
    "bridge": bridge.measure,
    "openflow": openflow.measure,
    "click": click.measure,
    "lookups": lambda: printed("concise bench --json --names 65536,1000000,5000000,30000000"),
    "paper": lambda: printed(PAPER),
    "layouts": lambda: printed(f"{PAPER} layouts")["layouts"],
}


def main(parts: list[str]) -> None:
    if unknown := set(parts) - {*PARTS, "plots"}:
        sys.exit(
            f"error: there is no benchmark {', '.join(unknown)}; choose from {', '.join(PARTS)}"
        )
    for part in (part for part in PARTS if part in parts or not parts):
        if part == "click" and not click.is_installed():
            print("SKIPPED click: needs an installed Click on the PATH", file=sys.stderr)
            continue
        path = FIGURES / f"{part}.json"
        path.write_text(json.dumps(PARTS[part](), indent=1) + "\n")
        print(f"wrote {path}", file=sys.stderr)
    plots.draw(FIGURES)


main(sys.argv[1:])
