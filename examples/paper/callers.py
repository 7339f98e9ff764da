"""Changes in the incoming calls of 400 people over ten days: equal against rival allocation."""

import codecs
import io
from pathlib import Path

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from rich.progress import track

import pymc_rivals as pmr

PEOPLE, DAYS = 400, 10
DAILY_STARTS, DAILY_LEVELS = np.array([0, 0.3314, 0.765]), np.array([1, 5.2, 4.1])
EXPOSURE = (np.add.outer(np.arange(DAYS), DAILY_STARTS).ravel(), np.tile(DAILY_LEVELS, DAYS))
PRIOR = {"expected_changepoints": 0.005 * DAYS, "shape": 0.05, "rate": 0.05}  # the authors' own


def simulate():
    """Most people keep one rate. One in twenty changes it, once or twice."""
    rng, calls = np.random.default_rng(0), {}
    for person in range(1, PEOPLE + 1):
        changes = np.sort(rng.uniform(0, DAYS, rng.choice(3, p=[0.95, 0.03, 0.02])))
        rates = rng.gamma(2, 0.35) * np.r_[1, rng.lognormal(0, 1.5, len(changes))]
        ceiling = rates.max() * DAILY_LEVELS.max()
        times = rng.uniform(0, DAYS, rng.poisson(ceiling * DAYS))
        daily = DAILY_LEVELS[np.searchsorted(DAILY_STARTS, times % 1, "right") - 1]
        calls[person] = times[
            rng.random(len(times)) < rates[changes.searchsorted(times)] * daily / ceiling
        ]
    return calls


def read_calls(path):
    """People with no rows had no calls."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", "replace").strip()
    try:
        separator = max(",;\t|", key=text.partition("\n")[0].count)
        cells = pd.read_csv(io.StringIO(text, None), sep=separator, dtype=str, header=None)
        table = cells[1:].set_axis(cells.iloc[0].fillna(""), axis=1)
        table = table.rename(columns=lambda name: name.strip('" ').lower()).dropna(how="all")
        if not {"person", "day"} <= set(table):
            raise ValueError(f"its first line has {list(table)}")
        table = table[["person", "day"]].apply(lambda column: pd.to_numeric(column.str.strip('" ')))
        wrong = table[~(table["person"].isin(range(1, PEOPLE + 1)) & table["day"].between(0, DAYS))]
        if len(wrong):
            raise ValueError(f"line {wrong.index[0] + 1} has {wrong.iloc[0].to_dict()}")
    except ValueError as error:
        raise SystemExit(
            f"{path} must have the columns person (1 to {PEOPLE}) and day (0 to {DAYS}, with a "
            f"decimal point), but {error}."
        ) from None
    return {p: table["day"][table["person"] == p].to_numpy() for p in range(1, PEOPLE + 1)}


def one_repeat(targets, seed, draws):
    found = {}
    for criterion in ("equal", "grassberger"):
        fit = common.sample(targets, draws, thin=50, criterion=criterion, random_seed=seed)
        found[criterion] = [common.changepoint_histogram(entry, DAYS) for entry in fit.values()]
        del fit
    return found


def draw(results, draws):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    sizes = results["grassberger"][0]
    order = np.argsort(sizes.mean(axis=0))
    left.vlines(
        range(PEOPLE), sizes.min(axis=0)[order], sizes.max(axis=0)[order], color="C0", alpha=0.4
    )
    left.plot(sizes.mean(axis=0)[order], ".", markersize=3, label="rival: mean and range")
    left.axhline(draws, color="0.3", linestyle="--", linewidth=1, label="equal")
    left.set(yscale="log", xlabel="People, by their mean draws", ylabel="Scored draws")
    left.legend()
    errors = [results[name][1].mean(axis=0) for name in ("equal", "grassberger")]
    right.boxplot(errors, tick_labels=["equal", "rival"], widths=0.5, flierprops={"marker": "."})
    worst = errors[0].argmax()
    circle = {"s": 150, "facecolors": "none", "edgecolors": "C3"}
    right.scatter([1, 2], [e[worst] for e in errors], label=f"person {worst + 1}", **circle)
    left.scatter(np.flatnonzero(order == worst), sizes[:, worst].mean(), **circle)
    right.set(ylabel="Realised divergence error")
    right.legend()
    return figure


def main():
    parser = common.command_line(__doc__, 4, 10_000, "callers.png")
    parser.add_argument(
        "--data", type=Path, help="a CSV file of calls, with columns person and day"
    )
    arguments = parser.parse_args()
    calls = read_calls(arguments.data) if arguments.data else simulate()
    targets = {
        person: pmr.PoissonChangepoints(times, (0, DAYS), exposure=EXPOSURE, **PRIOR)
        for person, times in calls.items()
    }
    seeds = track(range(arguments.repeats), "Repeating")
    runs = [one_repeat(targets, seed, arguments.draws) for seed in seeds]
    results = {name: common.sizes_and_errors(runs, name) for name in runs[0]}
    rows = [
        {
            "criterion": name,
            "draws": f"{sizes.mean(axis=0).min():,.0f} to {sizes.mean(axis=0).max():,.0f}",
            "worst error": common.plus_minus(common.loss_of(errors, "max"), 4),
            "mean error": common.plus_minus(common.loss_of(errors, "avg"), 4),
        }
        for name, (sizes, errors) in results.items()
    ]
    common.show(f"{sum(map(len, calls.values())):,} calls, ± one standard error", rows)
    common.save(draw(results, arguments.draws), arguments.figure)


if __name__ == "__main__":
    main()
