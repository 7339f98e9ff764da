"""The lock around all use of PyTensor, and a way to lend shared variables other values."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

LOCK = threading.RLock()
"""The lock for every rewrite, call and shared variable, as PyTensor is not safe for threads."""


@contextmanager
def holding(variables: Sequence[Any], values: Sequence[Any]) -> Iterator[None]:
    """Give shared ``variables`` these ``values`` for the duration of the block."""
    with LOCK:
        before = [v.get_value(borrow=True) for v in variables]
        try:
            for variable, value in zip(variables, values, strict=True):
                variable.set_value(value, borrow=True)
            yield
        finally:
            for variable, value in zip(variables, before, strict=True):
                variable.set_value(value, borrow=True)
