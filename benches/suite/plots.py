"""Draws the plots of the docs from the stored figures."""

import json
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .lab import Json

OURS = "#c0392b"
OTHERS = ["#555555", "#2471a3", "#1e8449", "#b9770e", "#7d3c98"]


def count(names: int) -> str:
    return f"{names // 1_000_000} M" if names >= 1_000_000 else f"{names:,}"


def lines(axes: Axes, runs: list[Json], key: str, title: str) -> None:
    """Plots each candidate's rate against the number of names, with a band for its range."""
    sizes = [run["names"] for run in runs]
    candidates = sorted(
        runs[0][key], key=lambda candidate: (candidate != "othello", candidate != "two reads")
    )
    for candidate, colour in zip(candidates, [OURS, *OTHERS], strict=False):
        median, least, greatest = (
            [run[key][candidate]["rate"][figure] for run in runs]
            for figure in ["median", "least", "greatest"]
        )
        label = {
            "othello": "Concise: othello",
            "compact": "Concise: compact",
            "two reads": "the limit: two reads",
        }.get(candidate, candidate)
        axes.plot(
            sizes,
            median,
            "--" if candidate == "two reads" else "o-",
            color=colour,
            label=label,
            ms=4,
        )
        axes.fill_between(sizes, least, greatest, color=colour, alpha=0.12, lw=0)
    axes.set(
        xscale="log", yscale="log", title=title, xlabel="MACs", ylabel="million lookups a second"
    )
    axes.set_xticks(sizes, [count(size) for size in sizes])
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_locator(LogLocator(subs=[1, 2, 5]))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25, which="both")
    axes.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def bars(axes: Axes, rates: dict[str, Json], title: str, unit: str) -> None:
    medians = [rate["median"] for rate in rates.values()]
    below = [rate["median"] - rate["least"] for rate in rates.values()]
    above = [rate["greatest"] - rate["median"] for rate in rates.values()]
    axes.barh(list(rates), medians, xerr=[below, above], color=OURS, alpha=0.8)
    axes.invert_yaxis()
    axes.set(title=title, xlabel=unit)


def peers(runs: list[Json]) -> Figure:
    """Plots each program's rate of switching against the number of active names."""
    figure = Figure((7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    labels = {
        "concise": "Concise",
        "testpmd": "testpmd, with no lookup",
        "vpp": "VPP",
        "ovs": "Open vSwitch",
    }
    for (program, label), colour in zip(labels.items(), [OURS, *OTHERS], strict=False):
        own = [run for run in runs if program in run]
        sizes = [run["names"] for run in own]
        median, least, greatest = (
            [run[program]["mpps"][figure] for run in own]
            for figure in ["median", "least", "greatest"]
        )
        axes.plot(sizes, median, "--" if program == "testpmd" else "o-", color=colour, label=label)
        axes.fill_between(sizes, least, greatest, color=colour, alpha=0.12, lw=0)
    axes.set(xscale="log", title="64-byte frames on one core", xlabel="active MACs", ylabel="Mpps")
    axes.set_xticks([run["names"] for run in runs], [count(run["names"]) for run in runs])
    axes.set_xticks([], minor=True)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)
    axes.legend(fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def layouts(figures: Json) -> Figure:
    figure = Figure((10, 3.6), layout="constrained")
    rates, sizes = figure.subplots(1, 2, width_ratios=[3, 2])
    lines(rates, figures["runs"], "lookups", "Lookups on one core, in random order")
    measured = next(run["lookups"] for run in figures["runs"] if run["names"] == 1_000_000)
    bits = {
        layout: figures["control"][f"{layout}, 1000000"]["bits a name"][0]["running"]
        for layout in ["othello", "compact"]
    }
    # ptr_hash was measured with 16-bit values, of which 1% are spare.
    bits["ptr_hash\n(no updates)"] = measured["ptr_hash"]["bytes"] * 8e-6 - 8 / 0.99
    bits["Ludo\n(published)"] = 12.2
    colours = [OURS, OTHERS[0], OTHERS[1], OTHERS[2]]
    sizes.bar_label(sizes.barh(list(bits), list(bits.values()), color=colours), fmt="%.1f")
    sizes.invert_yaxis()
    sizes.set(title="Size with 8-bit values", xlabel="bits a name", xlim=(0, 22))
    return figure


def draw(folder: Path) -> None:
    lookups, paper, programs, compared = (
        json.loads((folder / f"{part}.json").read_text())
        for part in ["lookups", "paper", "peers", "layouts"]
    )
    layouts(compared).savefig(folder / "layouts.png", dpi=100)
    peers(programs["switching"]).savefig(folder / "peers.png", dpi=100)

    figure = Figure((7.5, 4), layout="constrained")
    lines(figure.subplots(), lookups["runs"], "lookups", "Lookups on one core, in random order")
    figure.savefig(folder / "lookups.png", dpi=110)

    figure = Figure((7.5, 10), layout="constrained")
    skewed, baselines, lengths = figure.subplots(3, 1)
    lines(skewed, lookups["runs"], "skewed_lookups", "Skewed traffic")
    lines(baselines, paper["baselines"], "lookups", "The paper's baselines")
    by_length = {name: measurement["rate"] for name, measurement in paper["name lengths"].items()}
    bars(lengths, by_length, "By the name's length, at a million", "million lookups a second")
    figure.savefig(folder / "more.png", dpi=90)
