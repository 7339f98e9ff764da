"""Private upstream names are listed in one place, and we do without those that we can."""

import ast
import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest

import pymc_rivals as pmr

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
        if path.name != "compat.py"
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
