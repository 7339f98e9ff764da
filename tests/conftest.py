import gc
import os
import signal

import pytensor
import pytest

from pymc_rivals.compiler.loops import checks
from pymc_rivals.model.sharing import structure

from .helpers import IS_PYMC_5

# PyTensor calls a C++ compiler for every op inside a scan or another inner graph, even if the graph
# around it runs in Python. That takes a second an op, for references that run a few times. PyMC 6
# has no other use for it. The manual's pages run in processes of their own, which keep it.
if not IS_PYMC_5:
    pytensor.config.cxx = ""


FULL_OF_GRAPHS = {"compiler", "model", "nuts", "predictive", "reparameterize", "samplers"}


@pytest.fixture(autouse=True)
def fewer_full_collections(request):
    """In these folders, the collector's passes over PyTensor's graphs take a fifth of the time.

    The others keep Python's settings, since they have tests of when memory is freed.
    """
    usual = gc.get_threshold()
    if request.path.parent.name in FULL_OF_GRAPHS:
        gc.set_threshold(2000, 10, 100)
    yield
    gc.set_threshold(*usual)


def pytest_pyfunc_call():
    """Worker processes are started anew if the environment has changed, which takes seconds."""
    os.environ.pop("PYTEST_CURRENT_TEST", None)


@pytest.fixture
def no_c_compiler():
    """Spare PyMC 5 the C++ compiler too, in a test that has no need of its step methods."""
    with pytensor.config.change_flags(cxx=""):
        yield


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
    monkeypatch.setattr(structure, "_recent", {})
    monkeypatch.setattr(checks, "violations", [])
    yield
    assert checks.violations == []
