"""A place in a run, from which it can be taken further."""

from __future__ import annotations

import contextlib
import math
import numbers
import time
from typing import Any

from ..schedule.allocation import Allocation
from .loop import Loop
from .options import Limits
from .pilots import DEFAULT_DRAWS
from .report import Report
from .rivalry import Rivalry


class Driver:
    def __init__(self, rivalry: Rivalry, allocation: Allocation | None = None) -> None:
        self.rivalry, self.allocation = rivalry, allocation
        self.stopped_by: str | None = None
        self.reason: str | None = None

    def fork(self) -> Driver:
        """The same place, to go on from without moving this one."""
        return Driver(self.rivalry, self.allocation and self.allocation.copy())

    def run(self, draws: Any, tolerance: Any, seconds: Any, since: float | None = None) -> None:
        """Spend ``draws`` more on average. ``seconds`` count from ``since``, or from now."""
        check_limits(draws, tolerance, seconds)
        if draws is None and tolerance is None and seconds is None:
            draws = DEFAULT_DRAWS
        budget = None if draws is None else int(draws) * len(self.rivalry.options.rivals)
        deadline = None if seconds is None else (since or time.monotonic()) + seconds
        with self.rivalry.lock:
            self._drive(Limits(budget, tolerance, deadline))

    def step(self) -> int | None:
        with self.rivalry.lock:
            loop = self._drive(Limits(one_block=True))
        if loop.stopped_by == "interrupt":
            raise KeyboardInterrupt
        return loop.stepped

    def report(self) -> Report:
        with self.rivalry.lock:
            allocation = self.rivalry.allocation(self.allocation)
            return self.rivalry.report(allocation, self.stopped_by, self.reason)

    def _drive(self, limits: Limits) -> Loop:
        loop = Loop(self.rivalry, self.allocation, limits)
        try:
            loop.run()
        except Exception:
            if self.rivalry.piloted:
                with contextlib.suppress(Exception):  # it may be scoring that raises
                    loop.keep_what_is_ready()
            raise
        finally:
            self.allocation, self.stopped_by, self.reason = (
                loop.allocation,
                loop.stopped_by,
                loop.reason,
            )
        return loop


def check_limits(draws: Any, tolerance: Any, seconds: Any) -> None:
    if draws is not None:
        whole_number("draws", draws)
    for name, value in (("tolerance", tolerance), ("seconds", seconds)):
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if value is not None and not (is_number and 0 < value < math.inf):
            error = ValueError if is_number else TypeError
            raise error(f"{name} must be a positive number, not {value!r}.")


def whole_number(name: str, value: Any, least: int = 1, alternative: str = "") -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value == int(value)):
        error = ValueError if is_number or (alternative and isinstance(value, str)) else TypeError
        raise error(f"{name} must be an integer of at least {least}{alternative}, not {value!r}.")
    return int(value)
