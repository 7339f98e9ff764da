"""Solve the hierarchical normal model, given a Gaussian likelihood for each target.

Target ``i`` has the vector ``x[i] ~ Normal(mean, sd)``, with independent elements. The means are
integrated out exactly. Each element's sd is integrated over a grid, with the other elements' sds at
their estimates (compare Gelman et al., Bayesian Data Analysis, section 5.4). Where the data
confound some sds, as those of an intercept and an uncentred slope, Gibbs sampling integrates these
jointly.

All numbers are measured from the mean of the cavity, near which the sites hold, in units of the sd
of all the targets' separate posteriors together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .sites import Site

_HYPERPRIOR_SD = 3.0
"""The scale of each mean's normal prior, and of each sd's half-normal one."""
_SMALLEST_SD, _LARGEST_SD = 1e-7, 12.0
_GRID_POINTS, _NEGLIGIBLE_NATS = 48, 9.0
_MOST_SWEEPS, _SETTLED = 20, 0.02
_WEAK = 0.1
"""The share of the cavity's precision below which a site's precision may be mere noise."""
_MOST_WIDENING = 4.0
"""A target's prior has at most this many times the variance that the other targets suggest."""
_CONFOUNDED = 1.1
"""An sd is confounded if not knowing the others inflates its variance by more than this factor."""
_GIBBS_STEPS, _FEWEST_GIBBS_SWEEPS, _MATCHING_SWEEPS = 600, 60, 30


class Marginal(NamedTuple):
    """Each target's likelihood of the population's mean, with its own ``x`` integrated out."""

    precision: np.ndarray
    """(target, element, element)"""
    shift: np.ndarray
    """(target, element)"""


class SdGrid(NamedTuple):
    """The posterior of one element's sd. Each array has a value for each point of the grid."""

    sd: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    """The posterior mean of the population's mean, given that sd."""
    mean_variance: np.ndarray


class Moments(NamedTuple):
    """The posterior means and variances of the targets' own values, as (target, element)."""

    mean: np.ndarray
    variance: np.ndarray


class NormalModel:
    """The posterior of the population, given the targets' ``sites``.

    ``cavity_sd`` is the sd of the region in which the sites were made. They hold only near it.
    """

    def __init__(self, sites: Site, cavity_sd: np.ndarray) -> None:
        self._sites, self._cavity_variance = sites, cavity_sd**2
        self._variance = self._cavity_variance.copy()
        """The present estimate of each element's variance across the targets."""
        for _ in range(_MOST_SWEEPS):
            before, marginal = self._variance.copy(), self._marginal()
            self._grids = []
            for element in range(len(before)):
                self._grids.append(grid := self._grid(marginal, element))
                # A site that is slightly convex has no finite integral under a far wider prior.
                variance = min((grid.weight @ grid.sd) ** 2, 2 * self._cavity_variance[element])
                marginal = _widened(marginal, element, variance - self._variance[element])
                self._variance[element] = variance
            if np.abs(np.log(self._variance / before)).max() < _SETTLED:
                break
        self.mean = np.array([g.weight @ g.mean for g in self._grids])
        self.sd = np.array([g.weight @ g.sd for g in self._grids])
        pairs = list(zip(self._grids, self.mean, self.sd, strict=True))
        self.mean_se = np.sqrt(
            [g.weight @ (g.mean_variance + (g.mean - m) ** 2) for g, m, _ in pairs]
        )
        self.sd_se = np.sqrt([g.weight @ (g.sd - sd) ** 2 for g, _, sd in pairs])
        self._joint: tuple[np.ndarray, Moments] | None = None
        """The confounded elements, and the targets' moments once those are integrated jointly."""

    def integrate_jointly(self) -> None:
        """Correct the estimates and the `priors` of any elements whose sds the data confound."""
        marginal, variance = self._marginal(), self._variance.copy()
        inflation = _variance_inflation(marginal)
        if not (elements := np.flatnonzero(inflation > _CONFOUNDED)).size:
            return
        reach = 6 * self.sd_se * np.sqrt(inflation)
        low, high = np.maximum(self.sd - reach, 0), np.minimum(self.sd + reach, _LARGEST_SD)
        points = low[:, None] + np.outer(high - low, np.arange(0.5, _GRID_POINTS) / _GRID_POINTS)
        sweeps = max(_GIBBS_STEPS // len(elements), _FEWEST_GIBBS_SWEEPS)
        # Stratified uniforms lessen the noise. The seed is fixed, as a checkpoint needs.
        strata = np.tile(np.arange(0.5, sweeps) / sweeps, (len(elements), 1))
        own, of_targets = np.zeros((4, len(variance))), np.zeros((2, *marginal.shift.shape))
        for uniforms in np.random.default_rng(0).permuted(strata, axis=1).T:
            for at, uniform in zip(elements.tolist(), uniforms, strict=True):
                sd, weight, mean, spread = self._on_grid(marginal, at, variance[at], points[at])
                weight = weight / sd / (weight / sd).sum()  # these points are evenly spaced
                own[:, at] += np.array([mean, mean**2 + spread, sd, sd**2]) @ weight / sweeps
                drawn = sd[np.searchsorted(weight.cumsum(), uniform)]
                new = min(drawn**2, 3 * self._cavity_variance[at])  # as sites may be convex
                marginal, variance[at] = _widened(marginal, at, new - variance[at]), new
            given = _moments_given(marginal, variance)
            of_targets += np.array([given.mean, given.mean**2 + given.variance]) / sweeps
        mean, mean_square, sd, sd_square = own[:, elements]
        self.mean[elements], self.mean_se[elements] = mean, np.sqrt(mean_square - mean**2)
        self.sd[elements], self.sd_se[elements] = sd, np.sqrt(sd_square - sd**2)
        self._joint = elements, Moments(of_targets[0], of_targets[1] - of_targets[0] ** 2)

    @property
    def predictive_sd(self) -> np.ndarray:
        """The sd of each element of a new target."""
        return np.sqrt(self.sd**2 + self.sd_se**2 + self.mean_se**2)

    def information(self) -> np.ndarray:
        """Return each target's precision about each element's mean, as (target, element)."""
        return np.diagonal(self._marginal().precision, axis1=1, axis2=2)

    def elementwise_sites(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each element's own precision and shift, as (target, element).

        A target's other elements are integrated out, under what the other targets say of them.
        """
        mean, mean_variance = self._without_each_target()
        variance, (precision, shift) = self._variance + mean_variance, self._sites
        slope = shift - np.einsum("tij,tj->ti", precision, mean)
        scale = np.sqrt(variance)
        outer = scale[:, :, None] * scale[:, None]
        covariance = outer * _inverse_with_prior(precision * outer, 1.0)
        own_variance = np.diagonal(covariance, axis1=1, axis2=2)
        own_precision = np.maximum(1 / own_variance - 1 / variance, 0)
        own_slope = np.einsum("tij,tj->ti", covariance, slope) / own_variance
        return own_precision, own_slope + own_precision * mean

    def priors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (target, element) means and sds of the priors that give the joint posterior.

        Given the sd, a target's exact prior is the normal that the *other* targets predict. Over
        the sd's grid its posterior is thus a mixture of normals. The prior returned is the one
        normal under which the posterior has the mean and the variance of that mixture.
        """
        means, mean_variances = self._without_each_target()
        overall, overall_covariance = _mean_given(*(x.sum(axis=0) for x in self._marginal()))
        precisions, shifts = self.elementwise_sites()
        found = np.empty((2, *means.shape))
        for at, grid in enumerate(self._grids):
            precision, shift = precisions[:, at], shifts[:, at]
            # Leaving a target out is taken to have the same effect at every point of the grid.
            mean = means[:, at] + (grid.mean - overall[at])[:, None]
            growth = mean_variances[:, at] / overall_covariance[at, at]
            variance = grid.sd[:, None] ** 2 + grid.mean_variance[:, None] * growth
            given_variance = 1 / (precision + 1 / variance)
            given_mean = given_variance * (shift + mean / variance)
            centre = grid.weight @ given_mean
            spread = grid.weight @ (given_variance + (given_mean - centre) ** 2)
            own = np.maximum(1 / spread - precision, 1 / (_MOST_WIDENING * grid.weight @ variance))
            found[:, :, at] = centre + (precision * centre - shift) / own, own**-0.5
        if self._joint:
            self._match(found[0], found[1], *self._joint)
        return found[0], found[1]

    def _match(
        self, means: np.ndarray, sds: np.ndarray, elements: np.ndarray, wanted: Moments
    ) -> None:
        """Change the priors of some ``elements`` in place, so that they give the wanted moments.

        Each prior's precision is set in turn, by iterative proportional fitting.
        """
        precision, shift = self._sites
        least = 1 / (_MOST_WIDENING * np.maximum(self.predictive_sd, sds) ** 2)
        outer, own = sds[:, :, None] * sds[:, None], sds**-2
        covariance = outer * _inverse_with_prior(precision * outer, 1.0)
        for at in np.tile(elements, _MATCHING_SWEEPS):
            column = covariance[:, at].copy()
            change = 1 / wanted.variance[:, at] - 1 / column[:, at]
            change = np.maximum(change, least[:, at] - own[:, at])
            own[:, at] += change
            scaled = column * (change / (1 + change * column[:, at]))[:, None]
            covariance -= scaled[:, :, None] * column[:, None]
        slope = shift - np.einsum("tij,tj->ti", precision, wanted.mean)
        means[:, elements] = (wanted.mean - slope / own)[:, elements]
        sds[:, elements] = own[:, elements] ** -0.5

    def _marginal(self) -> Marginal:
        precision, shift = self._sites
        system = np.eye(len(self._variance)) + precision * self._variance
        solved = np.linalg.solve(system, np.concatenate([precision, shift[..., None]], axis=-1))
        return Marginal(solved[..., :-1], solved[..., -1])

    def _without_each_target(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (target, element) posterior mean and variance of the population's mean."""
        mean, covariance = _mean_given(*(x.sum(axis=0) - x for x in self._marginal()))
        return mean, np.diagonal(covariance, axis1=1, axis2=2)

    def _grid(self, marginal: Marginal, element: int) -> SdGrid:
        """Narrow a grid of one element's log sd down, until the posterior fills half of it."""
        low, high = _SMALLEST_SD, _LARGEST_SD
        while True:
            points = np.geomspace(low, high, _GRID_POINTS)
            grid = self._on_grid(marginal, element, self._variance[element], points)
            kept = np.flatnonzero(grid.weight > grid.weight.max() * np.exp(-_NEGLIGIBLE_NATS))
            if kept[-1] - kept[0] >= _GRID_POINTS // 2:
                return grid
            low, high = grid.sd[np.clip([kept[0] - 1, kept[-1] + 1], 0, _GRID_POINTS - 1)]

    def _on_grid(self, marginal: Marginal, element: int, variance: float, sd: np.ndarray) -> SdGrid:
        """Evaluate the posterior at each ``sd``, by a rank-one change of each target's marginal.

        ``variance`` is the element's variance in ``marginal``. The weights are those of the log sd.
        """
        column, shift = marginal.precision[:, element], marginal.shift[:, element]
        change, precision = (sd**2 - variance)[:, None], column[:, element]
        # Noise in a nearly flat site must not grow without bound as the sd does. So its effect is
        # exact to first order, and then levels off as that of a weak site would.
        weak = _WEAK / self._cavity_variance[element]
        levelling = np.where(change > 0, np.maximum(precision, weak), precision)
        growth = np.maximum(1 + change * levelling, 1e-12)
        share = np.divide(precision, levelling, np.ones_like(growth), where=change > 0)
        factor = change / growth
        total_shift = marginal.shift.sum(axis=0) - (factor * shift) @ column
        total = marginal.precision.sum(axis=0) - [(column.T * own) @ column for own in factor]
        # Where nothing levels off, these two lines change nothing. Where it does, the rank-one
        # change would square the noise, which would then add up over the targets and not cancel.
        total[:, element] = total[:, :, element] = (1 / growth) @ column
        total_shift[:, element] = (1 / growth) @ shift
        mean, covariance = _mean_given(total, total_shift)
        log_likelihood = 0.5 * (
            factor @ shift**2
            - (share * np.log(growth)).sum(axis=1)
            + (mean * total_shift).sum(axis=1)
            + np.linalg.slogdet(covariance)[1]
        )
        weight = special.softmax(log_likelihood + np.log(sd) - 0.5 * (sd / _HYPERPRIOR_SD) ** 2)
        return SdGrid(sd, weight, mean[:, element], covariance[:, element, element])


def _variance_inflation(marginal: Marginal) -> np.ndarray:
    """Return the factor by which each sd is less certain for not knowing the others.

    The Fisher information about the variances is half the sum of the squared precisions.
    """
    information = (marginal.precision**2).sum(axis=0)
    scale = np.sqrt(np.diag(information)) + 1e-100
    return np.diag(_inverse_with_prior(information / np.outer(scale, scale), 1e-3))


def _moments_given(marginal: Marginal, variance: np.ndarray) -> Moments:
    """Return the targets' posterior moments, given each element's ``variance`` across them."""
    precision, shift = marginal
    mean, covariance = _mean_given(precision.sum(axis=0), shift.sum(axis=0))
    pull = np.eye(len(variance)) - variance[:, None] * precision
    own = variance * np.diagonal(pull, axis1=1, axis2=2)
    return Moments(pull @ mean + variance * shift, own + ((pull @ covariance) * pull).sum(axis=2))


def _widened(marginal: Marginal, element: int, change: float) -> Marginal:
    """Add ``change`` to one element's variance, by the formula of Sherman and Morrison."""
    column = marginal.precision[:, element]
    scaled = column * (change / (1 + change * column[:, element]))[:, None]
    return Marginal(
        marginal.precision - scaled[:, :, None] * column[:, None],
        marginal.shift - scaled * marginal.shift[:, element, None],
    )


def _mean_given(precision: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and covariance of the population's mean, from summed marginals."""
    covariance = _inverse_with_prior(precision, _HYPERPRIOR_SD**-2)
    return np.einsum("...ij,...j->...i", covariance, shift), covariance


def _inverse_with_prior(precision: np.ndarray, prior_precision: float) -> np.ndarray:
    """Invert the sum of a likelihood's precision, less any negative part, and a prior's."""
    eigenvalues, vectors = np.linalg.eigh(precision)
    scaled = vectors / (np.maximum(eigenvalues, 0) + prior_precision)[..., None, :]
    return scaled @ np.swapaxes(vectors, -1, -2)
