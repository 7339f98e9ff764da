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


def test_the_architecture_page_has_every_folder():
    page = (ROOT / "docs/architecture.md").read_text()
    folders = [path.parent.name for path in (ROOT / "pymc_rivals").glob("*/__init__.py")]
    assert [name for name in folders if f"{name}/" not in page] == []


def test_the_files_that_the_architecture_page_names_exist():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    in_folders = [name for name in named if "/" in name]
    assert len(in_folders) > 5
    assert [name for name in in_folders if not (ROOT / "pymc_rivals" / name).exists()] == []
