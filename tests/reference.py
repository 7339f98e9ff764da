"""The paper's formulas and algorithm, written the plain and slow way."""

import numpy as np
from scipy import special, stats


def phi(k):
    return k * (np.log(k) - special.digamma(k))


def counts_of(cells):
    return np.unique(cells, return_counts=True)[1]


def entropy(cells):
    return stats.entropy(counts_of(cells))


def direct(criterion, cells):
    """The error and the gain, for cells by chain and draw."""
    c, n = counts_of(cells), cells.size
    k = len(c)
    if criterion == "grassberger":
        return phi(c).sum() / n, ((c + 1) * phi(c) - c * phi(c + 1)).sum() / (n * (n + 1))
    if criterion == "fox":
        q, q_next = (stats.chi2.ppf(0.95, df) / 2 if df else 0 for df in (k - 1, k))
        return q / n, (q + n * (k - 1) / (n - 1) * (q_next - q)) / (n * (n + 1))
    error = {
        "miller_madow": lambda: (k - 1) / (2 * n),
        "extent": lambda: np.exp(2 * entropy(cells)) / n,
        "jsd": lambda: max(
            entropy(cells) - (entropy(cells[:, ::2]) + entropy(cells[:, 1::2])) / 2, 0
        ),
        "variance": lambda: cells.var(ddof=1) / n,
    }[criterion]()
    return error, error / (n + 1)


def one_draw_at_a_time(streams, total, minimum, criterion, loss, weights):
    """The target that gets each draw after the pilots. ``streams`` hold each target's cells."""

    def priority(j):
        error, gain = direct(criterion, streams[j][None, : sizes[j]])
        if isinstance(loss, str):
            return weights[j] * (gain if loss == "avg" else error)
        return weights[j] ** loss * error ** (loss - 1) * gain

    sizes, order = [minimum] * len(streams), []
    priorities = [priority(j) for j in range(len(streams))]
    while sum(sizes) < total:
        j = int(np.argmax(priorities))
        sizes[j] += 1
        priorities[j] = priority(j)
        order.append(j)
    return order
