"""Evaluate a graph in Python, with no compiler: slow for each call, but quick to set up."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from ..compat import find_rng_nodes, reseed_rngs
from ..lock import LOCK


def bounds_rewrite(check_bounds: bool) -> str:
    """The rewrite by which PyMC turns a failed parameter check into no density, or drops it."""
    return (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )


@contextmanager
def tolerating_bad_matrices() -> Iterator[None]:
    """As in PyMC, a matrix that cannot be factorised means no density there, not a failure."""
    try:
        yield
    except ValueError as error:
        if not isinstance(error, np.linalg.LinAlgError) and "infs or NaNs" not in str(error):
            raise


class Interpreted:
    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], check_bounds: bool
    ) -> None:
        self.rngs = find_rng_nodes(outputs)
        mode = Mode("py", "minimum_compile").including(bounds_rewrite(check_bounds))
        self.function: Callable[..., Any] = pytensor.function(
            list(inputs), list(outputs), mode=mode, on_unused_input="ignore", accept_inplace=True
        )

    def __call__(self, *args: np.ndarray, seed: Any = 0) -> list[np.ndarray]:
        with LOCK, np.errstate(all="ignore"):
            if self.rngs:
                reseed_rngs(self.rngs, seed)
            return [np.asarray(result) for result in self.function(*args)]
