"""Compile the functions of the scales that the conditional coordinates need at every step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from ...compiler.algebra.gradient import graph_of
from ...compiler.algebra.promotion import with_explicit_casts
from ...compiler.algebra.rewrite import stabilise
from ...compiler.fused import FusedFunction
from .polar import from_polar


def compile_factors(
    factors: Sequence[Variable],
    scales: Sequence[Variable],
    polar: Mapping[Variable, int],
    data: Sequence[Variable],
    check_bounds: bool,
) -> FusedFunction:
    """Compile the function that `CoordinateMap` describes.

    ``polar`` has the size of each scale that NUTS sees in polar coordinates.
    """
    points = [v.type() for v in scales]
    own, log_jacobian = dict(zip(scales, points, strict=True)), pt.constant(0.0, dtype="float64")
    for v, size in polar.items():
        value, term = from_polar(own[v], size)
        own[v], log_jacobian = pt.specify_shape(value, v.type.shape), log_jacobian + term
    outputs = clone_replace(
        [*with_explicit_casts(list(factors)), *scales], own, rebuild_strict=False
    )
    outputs = [v.astype("float64") for v in outputs]
    slopes = [v.type() for v in outputs]
    terms = ((v * slope).sum() for v, slope in zip(outputs, slopes, strict=True))
    stabilise(graph := graph_of(clone_replace(pt.add(*terms, log_jacobian)), bool(data)))
    gradients = pytensor.grad(graph.outputs[0], points, disconnected_inputs="ignore")
    results = [*outputs, log_jacobian, *gradients]
    return FusedFunction([*points, *slopes], data, results, check_bounds)
