"""Private upstream names are listed in one place, and we do without those that we can."""

import ast
import ctypes
import os
import subprocess
import sys
import tomllib
from functools import cache
from importlib.metadata import version
from itertools import chain

import numpy as np
import pymc as pm
import pytest
import threadpoolctl
from packaging.requirements import Requirement
from scipy.linalg import cython_blas, cython_lapack

import pymc_rivals as pmr
from pymc_rivals.model.sharing import structure
from pymc_rivals.nuts import batch_of_chains
from pymc_rivals.nuts.warmup import linalg, warming

from .helpers import ROOT, build, standard_errors_off

INTERNAL = (
    *("numba.core", "pytensor.link", "pytensor.tensor.rewriting"),
    *("pymc.sampling", "pymc.initial_point", "pymc.backends"),
)
DOCUMENTED = {"_replace", "_asdict", "_fields", "_exit"}


def test_private_names_are_in_the_compat_files_alone():
    nodes = [
        (path.name, node)
        for path in (ROOT / "pymc_rivals").rglob("*.py")
        if not path.name.endswith(("_compat.py", "private_names.py"))
        for node in ast.walk(ast.parse(path.read_text()))
    ]
    ours = {n.name for _, n in nodes if isinstance(n, ast.FunctionDef)}
    attributes = [(file, n) for file, n in nodes if isinstance(n, ast.Attribute)]
    ours |= {
        n.attr
        for _, n in attributes
        if isinstance(n.ctx, ast.Store) and getattr(n.value, "id", None) == "self"
    }
    found = [
        (file, n.attr)
        for file, n in attributes
        if n.attr[0] == "_" and n.attr[:2] != "__" and n.attr not in ours | DOCUMENTED
    ]
    found += [(file, n.attr) for file, n in attributes if n.attr == "__pyx_capi__"]
    found += [
        (file, n.module)
        for file, n in nodes
        if isinstance(n, ast.ImportFrom) and not n.level and n.module.startswith(INTERNAL)
    ]
    assert found == []


def test_without_a_private_function_of_pytensor_we_fall_back_and_say_so(monkeypatch):
    def unseen():  # a structure that no other test has compiled, with an op that is left to Numba
        mu = pm.math.stack([pm.Normal("mu"), 99]).sort()[0]
        pm.Normal("y", mu - 17.5, 1, observed=np.array(-17.5))

    import pytensor.link.numba.dispatch  # noqa: F401  (which takes the name before it goes)

    monkeypatch.delattr("pytensor.link.numba.cache.compile_numba_function_src")
    with pytest.warns(UserWarning, match="PyMC's step methods.*compile_numba_function_src"):
        fit = pmr.sample([build(unseen)], 300, tune=100, random_seed=0)
    assert fit.summary()["sampler"][0] == "pymc: NUTS"
    assert standard_errors_off(fit[0], "mu", 0, 0.5**0.5).max() < 4


@pytest.fixture
def scipys_routines(monkeypatch):
    """Give a function that replaces a routine in SciPy's tables, for this test alone."""

    def replace(name, capsule):
        module = cython_blas if name in cython_blas.__pyx_capi__ else cython_lapack
        monkeypatch.setitem(module.__pyx_capi__, name, capsule)

    monkeypatch.setattr(structure, "_recent", {})
    for name, cached in vars(linalg).items():
        if hasattr(cached, "cache_clear"):
            monkeypatch.setattr(linalg, name, cache(cached.__wrapped__))
    for module in (batch_of_chains, warming):
        monkeypatch.setattr(module, "has_lapack", lambda: linalg.has_lapack())
    monkeypatch.setattr(batch_of_chains, "load_kernels", batch_of_chains.load_kernels.__wrapped__)
    return replace


def check_correlated_normal(expected_metric, with_matrices):
    """The covariance has 1 on its diagonal and 0.99 off it."""

    def body():
        x = pm.Flat("x", shape=10)
        cov = 0.99 + 0.01 * np.eye(10)
        if with_matrices:  # which the loops give to LAPACK, as they depend on a parameter
            scale = pm.LogNormal("scale")
            pm.Potential("p", pm.logp(pm.MvNormal.dist(0, cov * scale**2), x * scale))
            pm.Potential("jacobian", 10 * pm.math.log(scale))
        else:
            pm.Potential("p", -0.5 * (x[:, None] * np.linalg.inv(cov) * x).sum())

    fit = pmr.sample([build(body)], metric="dense", random_seed=0, cores=1, on_error="raise")
    assert fit[0].posterior.attrs["metric"] == expected_metric
    assert standard_errors_off(fit[0], "x", 0, 1).max() < 4


WIDE_SIGNATURE = b"void (char *, int64_t *)"


def test_a_scipy_whose_blas_takes_64_bit_integers(scipys_routines, recwarn):
    """NumPy's wheels bring such a BLAS, which stands in for SciPy's."""
    paths = [library["filepath"] for library in threadpoolctl.threadpool_info()]
    if not (wide := [ctypes.CDLL(path) for path in paths if "scipy_openblas64_" in path]):
        pytest.skip("NumPy is not from a wheel")
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)
    capsule = prototype(("PyCapsule_New", ctypes.pythonapi))
    for name in ("dgemm", "dgemv", "dtrsm", "dtrsv", "dpotrf", "dgesdd"):
        scipys_routines(name, capsule(wide[0][f"scipy_{name}_64_"], WIDE_SIGNATURE, None))
    check_correlated_normal("dense", with_matrices=True)
    assert not [warning for warning in recwarn if "slower" in str(warning.message)]


def test_without_scipys_lapack_the_metric_is_diagonal_and_we_say_so(scipys_routines, caplog):
    scipys_routines("dgesdd", None)
    check_correlated_normal("diag", with_matrices=False)
    assert "NUTS uses a diagonal metric" in caplog.text


@pytest.mark.parametrize(
    ("name", "refused"), [("threadpoolctl", "3.4.0"), ("pytensor", None), ("bambi", None)]
)
def test_versions_that_may_not_work_are_not_installed(name, refused):
    """Those are too old to know the wheels' BLAS, or newer than the minor version tested here."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = [*project["dependencies"], *chain(*project["optional-dependencies"].values())]
    (allowed,) = [r.specifier for r in map(Requirement, listed) if r.name == name]
    assert version(name) in allowed
    assert refused not in allowed if refused else any(s.operator == "<" for s in allowed)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14")
def test_a_function_whose_annotations_name_what_is_not_imported():
    def draw(rng: Generator, n: int):  # noqa: F821
        return rng.normal(size=n)

    fit = pmr.sample([draw], random_seed=0, on_error="raise")
    assert standard_errors_off(fit[0], "x", 0, 1).max() < 4


DRAWS = """
import numpy as np, pymc as pm, pymc_rivals as pmr
x = np.sin(np.arange(30))
with pm.Model() as model:
    pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, pm.HalfNormal("sd"), observed=x**2)
print(pmr.sample([model], 100, random_seed=0)[0].posterior["a"].values.tobytes().hex())
"""


@pytest.mark.zoo
def test_a_seed_gives_the_same_draws_on_a_cold_cache_and_a_warm_one(tmp_path):
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path},cxx="}
    cold, warm = (
        subprocess.check_output([sys.executable, "-c", DRAWS], cwd=ROOT, env=env) for _ in range(2)
    )
    assert cold == warm
