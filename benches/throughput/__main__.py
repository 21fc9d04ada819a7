"""Measures a forwarder from outside: its lossless rate and its latency, at each frame size."""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from suite.lab import Lab, scratch

from . import report, search
from .generators import Bed, Generator, Pktgen, Testpmd, Traffic

GENERATORS: dict[str, Callable[[Bed], Generator]] = {
    "traffic": Traffic,
    "testpmd": Testpmd,
    "pktgen": Pktgen,
}


def sizes(text: str) -> list[int]:
    numbers = [int(size) for size in text.split(",")]
    if not all(64 <= size <= 1518 for size in numbers):
        raise argparse.ArgumentTypeError("each size must be from 64 to 1518 bytes")
    return numbers


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/throughput",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add(
        "--generator",
        choices=GENERATORS,
        default="traffic",
        help="the traffic generator; pktgen runs in a guest",
    )
    add("--vm", action="store_true", help="measure a forwarder in a guest, on virtio NICs")
    add(
        "--sizes",
        type=sizes,
        default="64,128,256,512,1024,1280,1518",
        help="the frame sizes to measure, in bytes",
    )
    add("--names", type=int, default=100_000, help="the number of routes to load and send to")
    add("--seconds", type=float, default=2, help="the duration of each trial")
    add("--steps", type=int, default=6, help="the number of trials for each frame size")
    add("--loss", type=float, default=0, help="the share of frames that a trial may lose")
    add("--out", type=Path, default="throughput", help="write OUT.json and OUT.png")
    args = parser.parse_args()
    if args.vm and args.generator == "pktgen":
        parser.error("pktgen runs in a guest and measures a forwarder on the host; leave --vm out")
    if min(args.names, args.seconds, args.steps) <= 0:
        parser.error("--names, --seconds and --steps must be above 0")
    args.out = args.out.absolute()
    if not args.out.parent.is_dir():
        parser.error(f"there is no folder {args.out.parent}")
    return args


@contextlib.contextmanager
def forwarder(args: argparse.Namespace) -> Iterator[Lab]:
    """Loads routes that send every name to p2, into vm/run's forwarder or else into a new one."""
    with contextlib.ExitStack() as stack:
        if folder := os.environ.get("CONCISE_LAB"):
            lab = Lab(Path(folder))
        else:
            lab = stack.enter_context(scratch())
            ports = "--port p1=memif:p1.sock --port p2=memif:p2.sock"
            line = f"concise forward --api {lab.folder}/api.sock --busy-poll {ports}"
            stack.enter_context(lab.serve(line, "forwarding between"))
        if args.generator == "pktgen":
            (lab.folder / "measured.csv").write_text(Pktgen.routes(args.names))
        else:
            lab.run(f"concise traffic --names {args.names} --to p2 --write-routes measured.csv")
        lab.run("concise route load measured.csv")
        yield lab


def main() -> None:
    args = parse()
    accelerator = os.environ.get("CONCISE_ACCEL")
    if (args.vm or args.generator == "pktgen") and not accelerator:
        run = str(Path(__file__).parents[2] / "vm/run")
        again = [sys.executable, "-m", "throughput", *sys.argv[1:], "--out", str(args.out)]
        os.execv(run, [run, *([] if args.vm else ["--client"]), "--", *again])

    where = "in a guest" if args.vm else "on vhost ports" if accelerator else "on memif ports"
    title = f"{args.generator} through a forwarder {where}, {args.names:,} names"
    if accelerator:
        title += f", under {accelerator}" + " (emulated, so far below real rates)" * (
            accelerator == "TCG"
        )
    run_figures = {
        "title": title,
        "generator": args.generator,
        "accelerator": accelerator,
        **{key: getattr(args, key) for key in ["names", "seconds", "loss"]},
        "results": [],
    }
    print(title, report.row(report.HEADS), sep="\n", flush=True)
    with forwarder(args) as lab:
        generator = GENERATORS[args.generator](Bed(lab, args.names, args.seconds, args.vm))
        for size in args.sizes:
            result = search.measure(generator, size, args.steps, args.loss)
            run_figures["results"].append(result)
            print(report.line(result), flush=True)
    Path(f"{args.out}.json").write_text(json.dumps(run_figures, indent=1) + "\n")
    report.plot(run_figures, Path(f"{args.out}.png"))
    print(f"wrote {args.out}.json and {args.out}.png", file=sys.stderr)


main()
