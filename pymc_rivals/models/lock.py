"""Lend shared variables other values for a while."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

LOCK = threading.RLock()
"""PyTensor serves one thread at a time: its rewrites, its functions and its shared variables."""


@contextmanager
def holding(variables: Sequence[Any], values: Sequence[Any]) -> Iterator[None]:
    with LOCK:
        before = [v.get_value(borrow=True) for v in variables]
        try:
            for variable, value in zip(variables, values, strict=True):
                variable.set_value(value, borrow=True)
            yield
        finally:
            for variable, value in zip(variables, before, strict=True):
                variable.set_value(value, borrow=True)
