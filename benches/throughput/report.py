"""Presents the results as a table and as a plot."""

from pathlib import Path

from matplotlib.figure import Figure
from suite.lab import Json

HEADS = ["bytes", "flat out, Mpps", "lossless, Mpps", "Gbit/s", "median µs", "99%", "99.9%"]


def row(cells: list[str]) -> str:
    return "  ".join(cell.rjust(max(len(head), 8)) for cell, head in zip(cells, HEADS, strict=True))


def line(result: Json) -> str:
    rates = [result[key] for key in ["flat_out_mpps", "lossless_mpps", "lossless_gbps"]]
    delays = [(result["latency_us"] or {}).get(key) for key in ["median", "p99", "p999"]]
    figures = [(rate, 3) for rate in rates] + [(delay, 1) for delay in delays]
    cells = ["-" if figure is None else f"{figure:.{digits}f}" for figure, digits in figures]
    return row([str(result["size"]), *cells])


def plot(run: Json, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(run["title"])
    timed = [result for result in run["results"] if result["latency_us"]]
    panels = figure.subplots(1, 2 if timed else 1, squeeze=False)[0]
    for key, label in [("flat_out_mpps", "flat out"), ("lossless_mpps", "without loss")]:
        if points := [(result["size"], result[key]) for result in run["results"] if result[key]]:
            panels[0].plot(*zip(*points, strict=True), marker="o", label=label)
    panels[0].set(ylabel="million frames a second", ylim=(0, None))
    if timed:
        for key, label in [("median", "median"), ("p99", "99%"), ("p999", "99.9%")]:
            points = [(result["size"], result["latency_us"][key]) for result in timed]
            panels[1].plot(*zip(*points, strict=True), marker="o", label=label)
        panels[1].set(ylabel="µs there and back, without loss", yscale="log")
    for panel in panels:
        panel.set(xlabel="bytes in a frame")
        panel.grid(alpha=0.3)
        panel.legend()
    figure.savefig(path, dpi=100)
