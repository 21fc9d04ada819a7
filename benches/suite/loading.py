"""Measures `concise build`, from a routes file of MACs to an image on disk."""

from .lab import Json, scratch, spread

SIZES = {1_000_000: 5, 5_000_000: 3, 30_000_000: 3}


def measure() -> Json:
    figures: Json = {}
    for rows, rounds in SIZES.items():
        with scratch() as lab:
            lab.run(f"concise traffic --names {rows} --to left,right --write-routes routes.csv")
            costs = [lab.cost("concise build routes.csv -o table.img") for _ in range(rounds)]
        figures[str(rows)] = {
            "million rows a second": spread(rows / seconds / 1e6 for seconds, _ in costs),
            "most bytes of memory a row": spread(memory / rows for _, memory in costs),
        }
    return figures
