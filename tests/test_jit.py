"""The cache of compiled kernels, tried on a copy of the package with a tiny kernel added."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_rivals as pmr

PACKAGE = Path(pmr.__file__).parent
MODULES = {
    "tiny": "from . import tiny_inner\nfrom ..compiler.calling import entry_point\n"
    "@entry_point\ndef outer(x):\n    return tiny_inner.inner(x)\n",
    "tiny_inner": "from .random_streams import kernel\nfrom .tiny_constant import STEP\n"
    "@kernel\ndef inner(x):\n    return x + STEP\n",
    "tiny_constant": "STEP = 1\n",
}
IMPORT = "from pymc_rivals.samplers.tiny import outer"
CALL = "print(outer(0), 'loaded' if outer.stats.cache_hits else 'compiled')"


class Installation:
    def __init__(self, folder):
        self.folder, self.package = folder, folder / "pymc_rivals"
        self.cache = self.package / "samplers/__pycache__"
        shutil.copytree(PACKAGE, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        for name, source in MODULES.items():
            (self.package / f"samplers/{name}.py").write_text(source)
        # The package's front would import pandas and xarray in every process.
        (self.package / "__init__.py").write_text("")

    def edit(self, name, old, new):
        """As some installers do, this keeps the file's time."""
        path = self.package / name
        before, source = path.stat(), path.read_text()
        assert old in source
        path.write_text(source.replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def run(self, *lines, **variables):
        home = str(self.folder / "home")
        env = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""} | variables
        command = [sys.executable, "-B", "-c", "\n".join(lines or [IMPORT, CALL])]
        done = subprocess.run(command, cwd=self.folder, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        self.notices = done.stderr.count("NUMBA_CACHE_DIR")
        return done.stdout.strip()


@pytest.fixture
def copy(tmp_path):
    return Installation(tmp_path)


def test_the_cache_follows_the_source_of_a_kernel_and_no_other(copy):
    assert copy.run() == "1 compiled"
    copy.edit("samplers/tiny_constant.py", "1", "2")
    assert copy.run() == "2 compiled"
    copy.edit("samplers/tiny_inner.py", "+", "-")
    assert copy.run() == "-2 compiled"
    copy.edit("util/jit.py", '"numpy"', '"python"')
    assert copy.run() == "-2 compiled"
    copy.edit("samplers/custom.py", "import", "import ")
    os.utime(copy.package / "samplers/tiny.py", (1, 1))
    assert (copy.run(), copy.notices) == ("-2 loaded", 0)


def test_two_versions_share_a_folder(copy):
    upgrade = "open('pymc_rivals/samplers/tiny_constant.py', 'w').write('STEP = 2\\n')"
    assert copy.run(IMPORT, upgrade, CALL) == "1 compiled"
    assert copy.run() == "2 compiled"
    copy.edit("samplers/tiny_constant.py", "2", "1")
    assert copy.run() == "1 loaded"


def test_old_versions_do_not_pile_up(copy):
    printed = copy.run(
        "import importlib",
        "from pymc_rivals.samplers import tiny, tiny_inner, tiny_constant",
        "for step in range(7):",
        "    with open(tiny_constant.__file__, 'w') as file: file.write(f'STEP = {step}')",
        "    for module in tiny_constant, tiny_inner, tiny: importlib.reload(module)",
        "    print(tiny.outer(0))",
    )
    assert printed.split() == list("0123456")
    assert len(list(copy.cache.iterdir())) == 4
    assert copy.run() == "6 loaded"


def test_sampling_with_nowhere_to_write(copy):
    shutil.copy(PACKAGE / "__init__.py", copy.package)
    for module in list(copy.package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (copy.folder / "home").touch()
    sample = "print(pmr.sample([stats.norm()], 8, chains=1).summary()['draws'].sum())"
    assert copy.run("import pymc_rivals as pmr; from scipy import stats", sample) == "8"
    assert copy.notices == 1
    for outcome in ("1 compiled", "1 loaded"):
        assert (copy.run(NUMBA_CACHE_DIR=str(copy.folder / "cache")), copy.notices) == (outcome, 0)


@pytest.mark.parametrize(
    "mishap",
    [
        "import os; os.rmdir(outer.stats.cache_path); open(outer.stats.cache_path, 'w').close()",
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))",
    ],
    ids=["unwritable", "full"],
)
def test_a_folder_that_fails_after_the_import(copy, mishap):
    assert (copy.run(IMPORT, mishap, "outer(0.5)", CALL), copy.notices) == ("1 compiled", 1)
    assert not list(copy.cache.glob("*"))


@pytest.mark.parametrize(
    "damage",
    [lambda raw: raw[: len(raw) // 2], lambda raw: raw.replace(b"ELF", b"elf") + b"\0"],
    ids=["cut short", "altered"],
)
def test_a_damaged_file_is_replaced(copy, damage):
    copy.run()
    for path in copy.cache.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [copy.run(), copy.run()] == ["1 compiled", "1 loaded"]


def test_a_numba_without_the_names_we_use(copy):
    remove = "from numba.core import caching; del caching.CompileResultCacheImpl"
    assert (copy.run(remove, IMPORT, CALL), copy.notices) == ("1 compiled", 1)


def test_no_kernel_uses_the_cache_of_numba():
    modules = [path for path in PACKAGE.rglob("*.py") if path.parent.name != "models"]
    assert not [path.name for path in modules if "njit(cache=True" in path.read_text()]
