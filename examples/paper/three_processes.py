"""Tables 3 and 4: the changepoints of three Poisson processes, under seven strategies.

The paper's data and gamma priors were not published, so only its ranking can be compared.
"""

import common
import matplotlib.pyplot as plt
import numpy as np

import pymc_rivals as pmr

LEVELS = [(200, 300, 400), (200, 350, 500), (200, 400, 600)]
STRATEGIES = {
    "equal": {"criterion": "equal"},
    **{name: {"criterion": name} for name in ("grassberger", "fox", "extent", "jsd")},
    "sisson-i": {"criterion": "variance", "monitor": "intensity"},
    "sisson-n": {"criterion": "variance", "monitor": "nearest_changepoint"},
}
PAPER_LOSS = {  # times 100, in the order above; the paper's own row has two slips, mended here
    "max": [6.77106, 4.85438, 4.92019, 8.43441, 4.85987, 5.43455, 5.93004],
    "avg": [4.40273, 4.30450, 4.30488, 4.57807, 4.30482, 4.30868, 4.34091],
}


def simulate():
    rng, targets = np.random.default_rng(0), []
    for levels in LEVELS:
        parts = [(i + rng.random(rng.poisson(level / 3))) / 3 for i, level in enumerate(levels)]
        targets.append(pmr.PoissonChangepoints(np.concatenate(parts), (0, 1), reference_points=100))
    return targets


def one_repeat(seed, draws):
    """One seed gives every strategy the same chains."""
    targets, found = simulate(), {}
    options = {
        "thin": 50,
        "block": 10,
        "var_names": "changepoints",
        "cores": 1,
        "random_seed": seed,
    }
    for name, strategy in STRATEGIES.items():
        for loss in PAPER_LOSS:
            if (name, loss) == ("equal", "avg"):
                found[name, loss] = found[name, "max"]
                continue
            fit = common.sample(targets, draws, loss=loss, **strategy, **options)
            found[name, loss] = [common.changepoint_histogram(e, end=1) for e in fit.values()]
    return found


def table(results, loss):
    losses = {name: 100 * common.loss_of(results[name, loss][1], loss) for name in STRATEGIES}
    ranks = np.argsort(np.argsort([x.mean() for x in losses.values()])) + 1
    paper_ranks = np.argsort(np.argsort(PAPER_LOSS[loss])) + 1
    for name, rank, paper_rank in zip(STRATEGIES, ranks, paper_ranks, strict=True):
        sizes, errors = results[name, loss]
        yield {
            "strategy": name,
            "draws": " / ".join(f"{n:,.0f}" for n in sizes.mean(axis=0)),
            **{f"error {i + 1}": common.plus_minus(100 * x, 2) for i, x in enumerate(errors.T)},
            "loss": common.plus_minus(losses[name], 3),
            "less equal's": common.plus_minus(losses[name] - losses["equal"], 3),
            "rank (paper)": f"{rank} ({paper_rank})",
        }


def main():
    arguments = common.command_line(__doc__, 10, 50_000, "three_processes.png").parse_args()
    runs = common.repeat(lambda seed: one_repeat(seed, arguments.draws), arguments.repeats)
    results = {strategy: common.sizes_and_errors(runs, strategy) for strategy in runs[0]}
    for number, loss in ((3, "max"), (4, "avg")):
        title = f"Table {number}, loss {loss!r}: errors x 100, ± one standard error"
        common.show(title, list(table(results, loss)))

    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    for i, levels in enumerate(LEVELS):
        sizes = np.array([results[name, "max"][0][:, i] for name in STRATEGIES])
        rows = np.arange(len(sizes)).repeat(sizes.shape[1]) + 0.2 * (i - 1)
        ax.scatter(sizes.ravel(), rows, 14, alpha=0.6, label=f"intensities {levels}")
    ax.set_yticks(range(len(STRATEGIES)), list(STRATEGIES))
    ax.invert_yaxis()
    ax.set_xlabel('Scored draws in each run, under the loss "max"')
    figure.legend(loc="outside upper center", ncols=3, fontsize="small")
    common.save(figure, arguments.figure)


if __name__ == "__main__":
    main()
