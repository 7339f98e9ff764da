"""The Jensen-Shannon divergence among repeated runs, taken one run at a time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import entr

from .bins import Bins, joint_keys, labels
from .tally import JOINT


class Replicates:
    """A running Jensen-Shannon divergence among runs: ``H(mean histogram) - mean H(histogram)``."""

    def __init__(self, bins: Mapping[str, Bins], joint: bool) -> None:
        self.bins, self.joint = bins, joint
        self.runs = 0
        self._mass: dict[tuple[str, int], pd.Series] = {}
        self._entropy: dict[tuple[str, int], float] = {}

    def add(self, draws: Mapping[str, np.ndarray]) -> None:
        if self.joint:
            keys = joint_keys([draws[name] for name in self.bins], list(self.bins.values()))
            columns = {(JOINT, 0): keys.ravel()}
        else:
            binned = {name: labels(draws[name], bins) for name, bins in self.bins.items()}
            columns = {
                (n, e): x[..., e].ravel() for n, x in binned.items() for e in range(x.shape[2])
            }
        if self.runs and columns.keys() != self._mass.keys():
            raise ValueError("The runs differ in their shapes. They must all be of one target.")
        for element, cells in columns.items():
            mass = pd.Series(cells).value_counts(normalize=True, sort=False)
            self._entropy[element] = self._entropy.get(element, 0.0) + entr(mass.to_numpy()).sum()
            self._mass[element] = self._mass[element].add(mass, fill_value=0) if self.runs else mass
        self.runs += 1

    def error(self) -> float:
        """Return the worst variable's divergence, which is the mean over its elements."""
        by_variable: dict[str, list[float]] = {}
        for element, mass in self._mass.items():
            divergence = (
                entr(mass.to_numpy() / self.runs).sum() - self._entropy[element] / self.runs
            )
            by_variable.setdefault(element[0], []).append(max(divergence, 0.0))
        return float(max(np.mean(errors) for errors in by_variable.values()))
