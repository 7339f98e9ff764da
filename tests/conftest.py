import signal

import pytest

from pymc_rivals.loops import checks
from pymc_rivals.models.share import common_graphs


@pytest.fixture
def interruptible():
    """A process in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def checked_loops(monkeypatch):
    """Whatever is compiled meanwhile checks each load and store, and none may be out of bounds."""
    monkeypatch.setenv("PYMC_RIVALS_CHECK_LOOPS", "1")
    monkeypatch.setattr(common_graphs, "_recent", {})
    monkeypatch.setattr(checks, "violations", [])
    yield
    assert checks.violations == []
