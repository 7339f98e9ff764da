"""Hold conditional coordinates to a model's own density, by finite differences."""

import numpy as np

from pymc_rivals.compiler.calling import evaluate_rows
from pymc_rivals.reparameterize.coordinates.coordinates import Coordinates


def learnt_from(sampler, positions, most_work=10**6):
    """Return packed coordinates fitted to these positions, whether or not they would gain."""
    reparameterizer = sampler.model.reparameterizer
    values = reparameterizer._split(positions)
    return reparameterizer._hierarchy.learn(
        values, sampler.structure_data, most_work
    ).coordinates.packed()


def near_the_start(sampler, rng, count=24):
    return sampler.starts[0] + sampler.continuous * rng.uniform(
        -0.5, 0.5, (count, len(sampler.continuous))
    )


def evaluated(function, points):
    out = np.empty((len(points), points.shape[1] + 1))
    assert evaluate_rows(function, np.ascontiguousarray(points), out) < 0
    return out[:, :-1], out[:, -1]


def nearest_slopes(density, point, free, gradient):
    """For each element, the central difference that is nearest to ``gradient``, among six steps.

    No one step will do: rounding swamps a short one, and curvature a long one.
    """
    directions, slopes = np.eye(len(point))[free], []
    for step in 10.0 ** -np.arange(4, 10):
        ahead, behind = (evaluated(density, point + way * directions)[1] for way in (step, -step))
        slopes.append((ahead - behind) / (2 * step))
    return np.choose(np.nanargmin(np.abs(slopes - gradient), axis=0), slopes)


def check_coordinates(sampler, packed, positions):
    """The density in the coordinates is the model's times the Jacobian, and has that gradient.

    Return the gradients in the standardised effects, and those effects.
    """
    reparameterizer, size = sampler.model.reparameterizer, positions.shape[1]
    mapping, points = reparameterizer.map_of(packed), reparameterizer.points_at(packed, positions)
    mapping._memory[:] = np.nan  # so that reading what was never written shows
    np.testing.assert_allclose(mapping.to_model(points)[0], positions, 1e-7, 1e-7)
    density = mapping.density(sampler.density.logp())
    gradients, logp = evaluated(density, points)
    own, gaps = evaluated(sampler.density.logp(), positions)[1], []
    free, step = np.flatnonzero(sampler.continuous), 1e-5
    for point, gradient, new, old in zip(points, gradients, logp, own, strict=True):
        ahead, behind = (point + sign * step * np.eye(size)[free] for sign in (1, -1))
        jacobian = (mapping.to_model(ahead)[0] - mapping.to_model(behind)[0])[:, free] / (2 * step)
        gaps.append(new - old - np.linalg.slogdet(jacobian)[1])
        slopes = nearest_slopes(density, point, free, gradient[free])
        np.testing.assert_allclose(gradient[free], slopes, 1e-4, 1e-5 * (1 + abs(new)))
    assert np.ptp(gaps) < 1e-5 + 1e-9 * np.abs(own).max()
    at = Coordinates.unpacked(packed).at
    return gradients[:, at], points[:, at]
