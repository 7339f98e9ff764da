"""Stop at a deadline or at Ctrl-C, without ever breaking off in the middle of the bookkeeping."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Literal

import numpy as np

_Raises = Literal["always", "if repeated", "never"]
"""When Ctrl-C raises KeyboardInterrupt, besides setting the flag."""


class StopFlag:
    """A flag that a deadline or Ctrl-C sets, and that samplers read after every transition."""

    def __init__(self, deadline: float | None) -> None:
        self.flag = np.zeros(1, bool)
        self.reason: str | None = None
        self.deadline = deadline
        self.reserve = 0.0
        """The seconds to set aside for putting the result together."""
        self._raises: _Raises = "if repeated"
        self._over = threading.Event()
        self._handler: Any = None

    def __enter__(self) -> StopFlag:
        in_main = threading.current_thread() is threading.main_thread()
        if in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._handler = signal.signal(signal.SIGINT, self._on_interrupt)
        if self.deadline is not None:
            self._clock = threading.Thread(target=self._watch_clock, daemon=True)
            self._clock.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._over.set()
        if self.deadline is not None:
            self._clock.join()
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)

    def request(self, reason: str) -> None:
        self.reason = self.reason or reason
        self.flag[0] = True

    def set_aside(self, seconds: float) -> None:
        """Stop so many seconds before the deadline, which may be at once."""
        self.reserve = seconds
        if self.deadline is not None and time.monotonic() + seconds >= self.deadline:
            self.request("seconds")

    def interruptible(self) -> AbstractContextManager[None]:
        """Let Ctrl-C raise within code that ignores the flag and changes nothing of ours."""
        return self._raising("always")

    def protected(self) -> AbstractContextManager[None]:
        """Keep even a second Ctrl-C from raising, while the last draws are handed to the disk."""
        return self._raising("never")

    @contextmanager
    def _raising(self, when: _Raises) -> Iterator[None]:
        before, self._raises = self._raises, when
        try:
            yield
        finally:
            self._raises = before

    def _on_interrupt(self, *args: object) -> None:
        again = self.reason == "interrupt"
        self.request("interrupt")
        if self._raises == "always" or (again and self._raises == "if repeated"):
            raise KeyboardInterrupt

    def _watch_clock(self) -> None:
        assert self.deadline is not None
        while (left := self.deadline - self.reserve - time.monotonic()) > 0:
            if self._over.wait(min(left, 0.05)):
                return
        self.request("seconds")
