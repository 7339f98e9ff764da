"""The order in which models are grouped and retried, with stand-ins for the compiler."""

from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt

from pymc_rivals.model.sharing.attempts import Attempt, Preparer, Retry
from pymc_rivals.model.signature import Signature


class Recording(Preparer):
    """Each member succeeds from a given attempt on. Before that it fails its group, or itself."""

    def __init__(self, needs, fails_alone=False):
        self.needs, self.fails_alone, self.tried = needs, fails_alone, []

    def _together(self, group, attempt, setback):
        self.tried.append((attempt.name, list(group)))
        error = ValueError(attempt.name)
        failing = [target for target in group if attempt < self.needs.get(target, 0)]
        if failing and not self.fails_alone:
            raise error
        return [(target, Retry(error) if target in failing else "made") for target in group]

    def results(self, *lengths):
        signatures = [Signature([pt.exp(np.arange(float(n)))]) for n in lengths]
        alike = {"form": None, "may_read_density": False}
        members = {i: SimpleNamespace(signature=s, **alike) for i, s in enumerate(signatures)}
        return {prepared.target: str(prepared.result) for prepared in self.run(members)}


def test_a_group_is_split_down_to_the_member_at_fault():
    preparer = Recording({1: Attempt.PYMC + 1})
    assert preparer.results(3, 3, 5, 5) == {0: "made", 1: "PYMC", 2: "made", 3: "made"}
    assert preparer.tried == [
        ("SHARED", [0, 1, 2, 3]),
        ("SAME_SHAPES", [0, 1]),
        ("ALONE", [0]),
        ("ALONE", [1]),
        ("OWN_CONSTANTS", [1]),
        ("PYMC", [1]),
        ("SAME_SHAPES", [2, 3]),
    ]


def test_no_attempt_builds_a_graph_that_has_already_failed():
    alike, single = Recording({0: Attempt.ALONE}), Recording({0: Attempt.ALONE})
    assert alike.results(3, 3) == {0: "made", 1: "made"}
    assert alike.tried == [("SHARED", [0, 1]), ("ALONE", [0]), ("ALONE", [1])]
    assert single.results(3) == {0: "made"}
    assert single.tried == [("SHARED", [0]), ("OWN_CONSTANTS", [0])]


def test_a_member_that_fails_by_itself_leaves_the_others_together():
    preparer = Recording({1: Attempt.SAME_SHAPES}, fails_alone=True)
    assert preparer.results(3, 4, 5) == dict.fromkeys(range(3), "made")
    assert preparer.tried == [("SHARED", [0, 1, 2]), ("SAME_SHAPES", [1])]
