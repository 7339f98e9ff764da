"""Stop at a deadline or at Ctrl-C, without ever breaking off in the middle of the bookkeeping."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class StopFlag:
    """A flag that a deadline or Ctrl-C sets, and that samplers read after every transition."""

    def __init__(self, deadline: float | None) -> None:
        self.flag = np.zeros(1, bool)
        self.reason: str | None = None
        self.deadline = deadline
        self.reserve = 0.0
        """The seconds to set aside for putting the result together."""
        self._interruptible = self._protected = False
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

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let Ctrl-C raise within code that ignores the flag and changes nothing of ours."""
        self._interruptible = True
        try:
            yield
        finally:
            self._interruptible = False

    @contextmanager
    def protected(self) -> Iterator[None]:
        """Keep even a second Ctrl-C from raising, within brief code that makes draws safe."""
        self._protected = True
        try:
            yield
        finally:
            self._protected = False

    def _on_interrupt(self, *args: object) -> None:
        again = self.reason == "interrupt"
        self.request("interrupt")
        if self._interruptible or (again and not self._protected):
            raise KeyboardInterrupt

    def _watch_clock(self) -> None:
        assert self.deadline is not None
        while (left := self.deadline - self.reserve - time.monotonic()) > 0:
            if self._over.wait(min(left, 0.05)):
                return
        self.request("seconds")
