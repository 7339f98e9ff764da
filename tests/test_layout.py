"""Rules about the source that the import contracts cannot state."""

import ast
import re
from collections import Counter

from .helpers import ROOT

SOURCE = {path: ast.parse(path.read_text()) for path in (ROOT / "pymc_rivals").rglob("*.py")}


def test_no_two_classes_share_a_name():
    names = Counter(
        n.name for tree in SOURCE.values() for n in tree.body if type(n) is ast.ClassDef
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_architecture_page_names_every_module_and_no_other():
    named = set(re.findall(r"(\w+\.py)\b", (ROOT / "docs/architecture.md").read_text()))
    modules = {path.name for path in SOURCE} - {"__init__.py"}
    tests = {path.name for path in (ROOT / "tests").rglob("*.py")}
    assert (modules - named, named - modules - tests) == (set(), set())
