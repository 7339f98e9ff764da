"""Tables 1 and 2: N(0, 1) against N(0, sd 2), with 100,000 draws between them."""

import common
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

EDGES = np.linspace(-10, 10, 101)
CRITERIA = ["grassberger", "fox", "extent", "jsd"]
STRATEGIES = [("equal", "max")] + [(c, loss) for loss in ("max", "avg") for c in CRITERIA]
PAPER = {  # the first target's mean draws, and both targets' errors times 10,000
    ("equal", "max"): (50_000, 4.629, 9.03931),
    ("grassberger", "max"): (33_338, 6.86864, 6.87318),
    ("fox", "max"): (35_229, 6.50219, 7.06507),
    ("extent", "max"): (20_022, 11.3688, 5.77444),
    ("jsd", "max"): (32_159, 7.31157, 6.79011),
    ("grassberger", "avg"): (41_670, 5.51872, 7.80652),
    ("fox", "avg"): (42_398, 5.42576, 7.90033),
    ("extent", "avg"): (33_361, 6.85805, 6.8733),
    ("jsd", "avg"): (41_863, 5.50771, 7.84),
}


def one_repeat(seed, draws):
    """One seed gives every strategy the same streams of draws."""
    targets, found = [stats.norm(0, 1), stats.norm(0, 2)], {}
    for criterion, loss in STRATEGIES:
        options = {"criterion": criterion, "loss": loss, "random_seed": seed, "cores": 1}
        block = "auto" if criterion == "equal" else 1
        fit = common.sample(targets, draws, bins=EDGES, block=block, **options)
        cells = [np.digitize(entry.posterior["x"], EDGES) for entry in fit.values()]
        found[criterion, loss] = [common.histogram(x) for x in cells]
    return found


def row(strategy, loss, sizes, errors):
    ours, paper = [sizes[:, 0], *(1e4 * errors.T)], PAPER[strategy]
    off = [
        abs(x.mean() - theirs) / common.standard_error(x)
        for x, theirs in zip(ours, paper, strict=True)
        if np.ptp(x)
    ]
    return {
        "criterion": strategy[0],
        "draws 1": common.plus_minus(ours[0], 0),
        "(paper)": f"{paper[0]:,}",
        "error 1": common.plus_minus(ours[1], 2),
        "error 2": common.plus_minus(ours[2], 2),
        "(paper 1, 2)": f"{paper[1]:.2f}, {paper[2]:.2f}",
        "loss": f"{1e4 * common.loss_of(errors, loss).mean():.2f}",
        "most se off": f"{max(off):.1f}",
    }


def main():
    arguments = common.command_line(__doc__, 1000, 50_000, "two_gaussians.png").parse_args()
    runs = common.repeat(lambda seed: one_repeat(seed, arguments.draws), arguments.repeats)
    results = {strategy: common.sizes_and_errors(runs, strategy) for strategy in STRATEGIES}
    for number, loss in ((1, "max"), (2, "avg")):
        strategies = [STRATEGIES[0], *((criterion, loss) for criterion in CRITERIA)]
        rows = [row(strategy, loss, *results[strategy]) for strategy in strategies]
        common.show(f"Table {number}, loss {loss!r}: errors x 10,000, ± one standard error", rows)

    figure, axes = plt.subplots(2, 2, sharex=True, figsize=(8, 5), layout="constrained")
    bins = np.linspace(0, 2 * arguments.draws, 201)
    for ax, criterion in zip(axes.flat, CRITERIA, strict=True):
        for sizes, label in zip(results[criterion, "max"][0].T, ("sd 1", "sd 2"), strict=True):
            ax.hist(sizes, bins, alpha=0.8, label=label)
        ax.axvline(arguments.draws, color="0.3", linestyle="--", linewidth=1, label="equal")
        ax.set_title(criterion)
    axes[0, 0].legend()
    figure.supxlabel('Draws under the loss "max"')
    figure.supylabel("Runs")
    common.save(figure, arguments.figure)


if __name__ == "__main__":
    main()
