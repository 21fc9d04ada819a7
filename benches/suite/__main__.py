"""Runs the benchmarks named, or all, and writes each one's figures to docs/figures."""

import json
import sys
from pathlib import Path

from . import controller, forwarding, loading

FIGURES = Path(__file__).parents[2] / "docs/figures"
PARTS = {
    "controller": controller.measure,
    "loading": loading.measure,
    "forwarding": forwarding.measure,
}


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"error: there is no benchmark {', '.join(unknown)}; there are {', '.join(PARTS)}")
    FIGURES.mkdir(exist_ok=True)
    for part in parts or PARTS:
        path = FIGURES / f"{part}.json"
        path.write_text(json.dumps(PARTS[part](), indent=1) + "\n")
        print(f"wrote {path}", file=sys.stderr)


main(sys.argv[1:])
