"""Say in words why two models could not share a compilation."""

from __future__ import annotations

from typing import Any

from pytensor.graph.basic import Variable

from ..identity import ByIdentity
from ..labelled import origin
from ..signature import Signature
from ..snapshot import ModelSnapshot


def first_difference(one: ModelSnapshot, other: ModelSnapshot) -> str | None:
    """Complete the sentence "they first differ ...", or return None if they have one structure."""
    same_level = (one.graphs is None) == (other.graphs is None)
    a, b = (s.signature if same_level else s.written_signature for s in (one, other))
    if a.tokens != b.tokens:
        at = _first(a, b)
        name = _nearest_name(a, at)
        return f"{f'at {name!r}, ' if name else ''}in {_contrast(a, b, at)}"
    if one.form != other.form:
        return "in their transforms, initial values, check_bounds or recorded variables"
    return None


def _first(a: Signature, b: Signature) -> int:
    return next(i for i, (x, y) in enumerate(zip(a.tokens, b.tokens, strict=False)) if x != y)


def _contrast(a: Signature, b: Signature, at: int) -> str:
    if at >= min(len(a.variables), len(b.variables)):
        return "the number or the order of their variables"
    if at in a.inner and at in b.inner and a.inner[at].tokens != b.inner[at].tokens:
        inside = _contrast(a.inner[at], b.inner[at], _first(a.inner[at], b.inner[at]))
        return f"{inside}, inside a {type(a.variables[at].owner.op).__name__}"
    one, other = _facts(a, at), _facts(b, at)
    for (what, x), (_, y) in zip(one, other, strict=False):
        if x != y:
            return f"{what}: {x} against {y}"
    token = a.tokens[at][0]
    if isinstance(token, ByIdentity):
        return f"having each its own {one[0][1]}, which holds code that we cannot compare"
    return f"the inputs or the settings of {one[0][1]}"


def _facts(signature: Signature, at: int) -> list[tuple[str, Any]]:
    """Describe one variable of a signature in words, with the likeliest difference first."""
    variable, leaf = signature.variables[at], signature.leaves.get(at)
    if leaf is None and variable.owner is not None:
        variable = variable.owner.outputs[-1]  # a random variable comes after its generator
    shape = ["1" if one else "n" for one in getattr(variable.type, "broadcastable", ())]
    facts = [
        ("an operation", "data" if leaf is not None else _operation(variable)),
        ("which axes have length one", f"({', '.join(shape)})"),
    ]
    if leaf is not None:
        bound = "finite" if signature.tokens[at][-1] is None else f"{leaf.flat[0]} throughout"
        facts.append(("a bound", bound))
    return [*facts, ("a dtype", getattr(variable.type, "dtype", None))]


def _operation(variable: Variable) -> str:
    if variable.owner is None:
        return "an input"
    op = getattr(variable.owner.op, "core_op", variable.owner.op)
    return type(getattr(op, "scalar_op", op)).__name__.removesuffix("RV")


def _nearest_name(signature: Signature, at: int) -> str | None:
    """Return the name of the first named variable that is, or is made from, the one at ``at``."""
    reached = set(signature.variables[at : at + 1])
    for variable in signature.variables[at:]:
        if (node := variable.owner) and reached.intersection([*node.inputs, *node.outputs]):
            reached.add(variable)
        if variable in reached and (name := origin(variable).name):
            return name.partition("{")[0].removesuffix("_logprob")
    return None
