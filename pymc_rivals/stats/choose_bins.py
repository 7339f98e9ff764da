"""Choose every target's bins from the pilots."""

from __future__ import annotations

import itertools
import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..util.jit import brief
from .bayesian_histogram import search
from .bins import Bins, flat

RULES = ("auto", "shared", "own")
_REACH = 4.0
"""A grid covers this many interquartile ranges beyond each quartile: 6 sds of a normal."""
_FAR_APART, _LEEWAY = 30.0, 8.0
_MOST_BINS = 4096
_VALUES, _ELEMENTS, _FEWEST_VALUES, _MOST_SEARCHED = 1000, 41, 50, 50
_USUAL_WIDTH = 0.4
"""The bin width if draws are too few to choose one: that of 1,000 normal draws, in IQRs."""

_LOW, _Q1, _MEDIAN, _Q3, _HIGH, _DISTINCT = range(6)


class Pilot(NamedTuple):
    """The pilot draws of one variable of one target, from which its bins are chosen."""

    values: np.ndarray
    """The draws, as (chain, draw, ...)."""
    labels: Sequence[Sequence[Hashable]] = ()
    """The coordinates along each axis, by which elements are matched across targets."""
    varying: bool = False
    edges: np.ndarray | None = None
    """The edges that the target itself proposes, used unless the user gives a count or edges."""
    again: Callable[[], np.ndarray] | None = None
    """A function that reads ``values`` again, so that they need not stay in memory."""


def check_bins(bins: Any) -> Any:
    """Check the ``bins`` argument, and return a rule's name, an int, edges, or a dict of those."""
    if isinstance(bins, Mapping):
        return {name: _check_one(spec, f"bins[{name!r}]") for name, spec in bins.items()}
    return _check_one(bins, "bins")


def _check_one(spec: Any, name: str) -> Any:
    if isinstance(spec, str) and spec in RULES:
        return spec
    if isinstance(spec, numbers.Integral) and not isinstance(spec, bool) and int(spec) > 0:
        return int(spec)
    edges = np.asarray(spec if isinstance(spec, Sequence) or hasattr(spec, "__array__") else None)
    if edges.ndim != 1 or edges.size < 2 or edges.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be one of {RULES}, a positive integer or an array of at least two "
            f"edges, not {spec!r}."
        )
    edges = edges.astype(float)
    if not (edges[1:] > edges[:-1]).all():
        raise ValueError(f"The edges in {name} must be increasing. Sort them, and drop any NaN.")
    return edges


def choose_bins(pilots: Iterable[Mapping[str, Pilot]], bins: Any) -> list[dict[str, Bins]]:
    """Choose bins for each variable of each target. ``bins`` comes from `check_bins`."""
    chosen: list[dict[str, Bins]] = []
    spreads: dict[str, list[np.ndarray]] = defaultdict(list)
    regular: dict[str, list[tuple[int, Pilot]]] = defaultdict(list)
    named = bins if isinstance(bins, dict) else {}
    default = "auto" if isinstance(bins, dict) else bins
    for target, variables in enumerate(pilots):
        chosen.append({})
        for name, pilot in variables.items():
            spec = named.get(name, default)
            if pilot.values.dtype.kind != "f" and isinstance(named.get(name, "auto"), str):
                chosen[target][name] = Bins()
            elif isinstance(spec, np.ndarray):
                chosen[target][name] = Bins(edges=spec)
            elif isinstance(spec, str) and pilot.edges is not None:
                chosen[target][name] = Bins(edges=pilot.edges)
            else:
                spreads[name].append(_spread(pilot))
                if pilot.again:
                    pilot = pilot._replace(values=np.empty((0, 0, *pilot.values.shape[2:])))
                regular[name].append((target, pilot))
    by_rule = [name for name in regular if isinstance(named.get(name, default), str)]
    multiple = _bayesian_multiple(
        [pair for n in by_rule for pair in zip((p for _, p in regular[n]), spreads[n], strict=True)]
    )
    for name, members in regular.items():
        grids = _grids([p for _, p in members], spreads[name], named.get(name, default), multiple)
        for (target, _), grid in zip(members, grids, strict=True):
            chosen[target][name] = Bins(grid=grid)
    return chosen


def central_values(values: np.ndarray) -> np.ndarray:
    """Return the sorted distinct values without outliers, as repeats and tails fool the search."""
    values = np.ravel(values).astype(float)
    distinct = np.unique(values[np.isfinite(values)][:: max(values.size // _VALUES, 1)])
    if distinct.size < 2:
        return distinct
    q1, q3 = distinct[[distinct.size // 4, distinct.size * 3 // 4]]
    return distinct[(distinct >= q1 - 2 * (q3 - q1)) & (distinct <= q3 + 2 * (q3 - q1))]


def _columns(pilot: Pilot) -> np.ndarray:
    """Pool the chains, as (draw, element). A variable of varying length is one element."""
    values = flat(pilot.values)
    return (
        values.reshape(-1, 1)
        if pilot.varying
        else values.reshape(math.prod(values.shape[:2]), values.shape[2])
    )


def _spread(pilot: Pilot) -> np.ndarray:
    """Return the extremes, quartiles and count of the distinct values, as (element, 6)."""
    ordered = np.sort(np.ascontiguousarray(_columns(pilot).T, float), axis=1)
    result = np.zeros((len(ordered), 6))
    _order_statistics(ordered, result)
    return result


@brief
def _order_statistics(ordered: np.ndarray, result: np.ndarray) -> None:
    for e in range(len(ordered)):
        row, n = ordered[e], 0
        for x in row:
            if math.isfinite(x) and (n == 0 or x != row[n - 1]):
                row[n] = x
                n += 1
        if n:
            for quarter in range(5):
                result[e, quarter] = row[min(n * quarter // 4, n - 1)]
        result[e, _DISTINCT] = n


def _bayesian_multiple(variables: Sequence[tuple[Pilot, np.ndarray]]) -> float:
    """Return the median Bayesian bin width of a sample of elements, in interquartile ranges.

    Each element's own choice is too noisy to use: like targets would get unlike shares.
    """
    usable = [(p, np.flatnonzero(s[:, _DISTINCT] >= _FEWEST_VALUES), s) for p, s in variables]
    ends = np.cumsum([elements.size for _, elements, _ in usable], dtype=int)
    if not ends.size or not ends[-1]:
        return _USUAL_WIDTH
    multiples, picks = [], np.unique(np.linspace(0, ends[-1] - 1, _ELEMENTS).astype(int))
    owners = np.searchsorted(ends, picks, side="right")
    for at in np.unique(owners):
        pilot, elements, spread = usable[at]
        columns = _columns(pilot._replace(values=pilot.again()) if pilot.again else pilot)
        for e in elements[picks[owners == at] - ends[at]]:
            if (values := central_values(columns[:, e])).size > 1:
                edges = search(values, values[0], values[-1], _MOST_SEARCHED).edges
                multiples.append((edges[1] - edges[0]) / (spread[e, _Q3] - spread[e, _Q1]))
    # A flat density is best fitted by one bin, which could not show any error.
    return min(float(np.median(multiples)), 0.5) if multiples else _USUAL_WIDTH


def _grids(
    pilots: Sequence[Pilot], spreads: Sequence[np.ndarray], spec: str | int, multiple: float
) -> list[np.ndarray]:
    spread = np.concatenate(spreads)
    match = _match_elements(pilots)
    grid = (
        _pooled_grid(spread, match, spec)
        if isinstance(spec, int)
        else _centred_grid(spread, multiple * _scales(spread, match, spec))
    )
    return np.split(grid, np.cumsum([len(s) for s in spreads])[:-1])


def _match_elements(pilots: Sequence[Pilot]) -> np.ndarray:
    """Number the elements of all targets, giving equal numbers to equal coordinates."""
    codes: dict[Hashable, int] = {}
    seen: dict[Hashable, list[int]] = {}
    match = []
    for pilot in pilots:
        shape = () if pilot.varying else pilot.values.shape[2:]
        axes = tuple(map(tuple, pilot.labels if shape and pilot.labels else map(range, shape)))
        if axes not in seen:
            seen[axes] = [codes.setdefault(at, len(codes)) for at in itertools.product(*axes)]
        match += seen[axes]
    return np.array(match, int)


def _scales(spread: np.ndarray, match: np.ndarray, rule: str) -> np.ndarray:
    """Return, for each element, the interquartile range that its bin width is a multiple of."""
    own = spread[:, _Q3] - spread[:, _Q1]
    varies = own > 0
    # An element that has been constant so far only needs bins narrow enough to show a change.
    own = np.where(varies, own, np.maximum(np.abs(spread[:, _MEDIAN]) * 1e-6, 1e-100))
    if rule == "own" or not varies.any():
        return own
    low, middle, high = np.exp(_among_matches(np.log(own), varies, match, (0.1, 0.5, 0.9)))
    shared = np.where(np.isnan(middle), own, middle)
    if rule == "shared":
        return shared
    apart = (high > _FAR_APART * low) | (np.maximum(own / shared, shared / own) > _FAR_APART)
    return np.where(apart, own, np.clip(shared, own / _LEEWAY, own * _LEEWAY))


def _among_matches(
    values: np.ndarray, counts: np.ndarray, match: np.ndarray, probabilities: Sequence[float]
) -> np.ndarray:
    """Return quantiles of the values of each element's matches, as (probability, element).

    Only the elements in the mask ``counts`` take part. Where there is none, the result is NaN.
    """
    values, groups = values[counts], match[counts]
    ordered = np.append(values[np.lexsort((values, groups))], np.nan)
    sizes = np.bincount(groups, minlength=len(match))
    first = np.where(sizes, sizes.cumsum() - sizes, -1)[match]
    rank = np.outer(probabilities, np.maximum(sizes[match] - 1, 0))
    below, above = (ordered[first + whole(rank).astype(int)] for whole in (np.floor, np.ceil))
    return below + rank % 1 * (above - below)


def _centred_grid(spread: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Lay out bins from the median outwards, so that the location does not affect the error."""
    q1, median, q3 = spread[:, _Q1], spread[:, _MEDIAN], spread[:, _Q3]
    below, above = median - q1 + _REACH * (q3 - q1), q3 - median + _REACH * (q3 - q1)
    width = np.maximum(width, (below + above) / _MOST_BINS)
    before, after = np.ceil(below / width), np.ceil(above / width)
    return np.stack([median - (before + 0.5) * width, width, before + after + 1], axis=1)


def _pooled_grid(spread: np.ndarray, match: np.ndarray, count: int) -> np.ndarray:
    seen = spread[:, _DISTINCT] > 0
    low, high = (
        np.nan_to_num(_among_matches(spread[:, column], seen, match, [extreme])[0])
        for column, extreme in ((_LOW, 0), (_HIGH, 1))
    )
    width = np.where(high > low, (high - low) / count * (1 + 1e-12), 1.0)  # holds the maximum too
    return np.stack([low, width, np.full(len(spread), count)], axis=1)
