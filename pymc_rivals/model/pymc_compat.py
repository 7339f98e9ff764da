"""The differences between PyMC 5 with PyTensor 2, and PyMC 6 with PyTensor 3.

This is also the list of their private and undocumented names that we use.
"""

import re
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.backends.arviz import find_constants, find_observations
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import _default_transform as default_transform
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_with_updates
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pymc.sampling import mcmc
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import flatten_steps
from pytensor.compile import builders
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.link.vm import VMLinker
from pytensor.tensor import subtensor
from pytensor.tensor.type_other import NoneTypeT

try:
    from pytensor.conditional.op import IfElse
except ImportError:  # its older place
    from pytensor.ifelse import IfElse
try:
    from pytensor.tensor.linalg.solvers.general import Solve
except ImportError:  # its older place
    from pytensor.tensor.slinalg import Solve

IS_PYTENSOR_2 = pytensor.__version__.startswith("2.")
SIGN_LOSING_REWRITES = ["det_of_matrix_factorized_elsewhere"] if IS_PYTENSOR_2 else []
"""The rewrites by which PyTensor 2 takes a determinant from an LU, and loses its sign."""

_FAST_PATH = {
    "rewrite_pregrad": "pymc.pytensorf",
    "FunctionMaker": "pytensor.compile",
    "ShapeFeature": "pytensor.tensor.rewriting.shape",
    **dict.fromkeys(
        ("local_greedy_distributor", "local_add_canonizer", "local_mul_canonizer"),
        "pytensor.tensor.rewriting.math",
    ),
    **dict.fromkeys(SIGN_LOSING_REWRITES, "pytensor.tensor.rewriting.linalg"),
    "numba_funcify_ensure_cache": "pytensor.link.numba.dispatch.basic",
    "compile_numba_function_src": "pytensor.link.numba.cache",
}
_OVERRIDES = (
    *("lop_overrides", "grad_overrides", "rop_overrides"),
    *("pullback_overrides", "pushforward_overrides"),
)
_BEHAVIOUR = ("perform", "make_thunk", "grad", "L_op", "pullback", "connection_pattern")
_CACHES = ("_fn", "_inner_shape_template", "_inner_shape_frozen")


def upstream(name: str) -> Any:
    """Look up a private name that only our compiler needs, or raise ImportError.

    The lookup is late so that PyMC's step methods still work if a release drops the name.
    """
    try:
        return getattr(import_module(_FAST_PATH[name]), name)
    except (ImportError, AttributeError) as error:
        raise ImportError(f"{_FAST_PATH[name]}.{name} is not in the installed release") from error


def own_graph(inputs: Sequence[Any], outputs: Sequence[Any]) -> FunctionGraph:
    """Copy a graph for rewriting, with its inner graphs, which PyTensor 2 changes in place."""
    inner = {"clone_inner_graphs": True} if IS_PYTENSOR_2 else {}
    return FunctionGraph(list(inputs), list(outputs), clone=True, **inner)


def stabilise_inner_graphs(graph: FunctionGraph) -> None:
    """Rewrite the inner graphs as PyMC 6 does before it takes a gradient. PyMC 5 leaves them."""
    if rewriter := getattr(pm.pytensorf, "pregrad_inner_graphs", None):
        rewriter.rewrite(graph)


def inlined(node: Apply) -> list[Any]:
    """Return the outputs of an ``OpFromGraph`` node, as its inner graph applied to its inputs."""
    return inner_outputs_at(node.op, node.inputs)


def inline_all(graph: Any, is_wanted: Callable[[Any], bool]) -> bool:
    """Inline each wanted op of a ``FunctionGraph``, however deep. Return whether there was any."""
    found = False
    while wrapper := next((n for n in graph.toposort() if is_wanted(n.op)), None):
        graph.replace_all(list(zip(wrapper.outputs, inlined(wrapper), strict=True)))
        found = True
    return found


class ScanInputs(NamedTuple):
    """The inputs of a scan, or their values, by kind."""

    steps: Any
    sequences: list[Any]
    buffers: list[Any]
    """The room for each output that later steps read. It begins with the initial values."""
    untraced: list[Any]
    """The start of each state of which only the last value is kept."""
    lengths: list[Any]
    """The length of each output that no step reads."""
    constants: list[Any]

    @classmethod
    def of(cls, op: Any, inputs: Sequence[Any]) -> Self:
        info, rest = op.info, iter(inputs[1:])
        tapped = info.n_mit_mot + info.n_mit_sot + info.n_sit_sot
        sizes = info.n_seqs, tapped, info.n_untraced_sit_sot, info.n_nit_sot, None
        return cls(inputs[0], *(list(islice(rest, n)) for n in sizes))


def inner_outputs_at(op: Any, arguments: Sequence[Any]) -> list[Any]:
    """Apply the inner graph of an ``OpFromGraph`` or a ``Scan`` to ``arguments``."""
    inner = op.fgraph
    given = dict(zip(inner.inputs, arguments, strict=True))
    return inner.bind(given) if hasattr(inner, "bind") else clone_replace(inner.outputs, given)


def axis_and_rest(node: Apply, at: int) -> tuple[Any, list[Any]]:
    """Return a ``Join``'s or ``Split``'s axis (input ``at`` in PyTensor 2) and other inputs."""
    rest = list(node.inputs)
    if hasattr(node.op, "axis"):
        return node.op.axis, rest
    return getattr(rest.pop(at), "data", None), rest


def competence(method: Any, rv: Any) -> int:
    """Ask a step method's competence as ``pm.sample`` does: it may not take ``has_grad``."""
    return method._competence([rv], [True])[0]


def set_target_accept(nuts: Any, target_accept: float) -> None:
    nuts.target_accept = nuts.step_adapt._target = target_accept


def has_gradient_overrides(op: Any) -> bool:
    return any(vars(op).get(name) is not None for name in _OVERRIDES)


def without_unmeetable_checks(logp: Any, values: Sequence[Any]) -> Any:
    """Drop PyMC 5's check that a float32 ZeroSumNormal sums to 1e-9, which rounding breaks."""
    if not any(v.dtype == "float32" for v in values):
        return logp
    for variable in ancestors([logp]):
        if "n_zerosum_axes" in getattr(variable.owner and variable.owner.op, "msg", ""):
            term, *conditions = variable.owner.inputs
            if not set(values).isdisjoint(ancestors(conditions)):  # so the transform ensures it
                return without_unmeetable_checks(clone_replace(logp, {variable: term}), values)
    return logp


def is_symbolic(op: Any) -> bool:
    """Tell whether ``op`` builds its inner graph anew for each type of input, as in PyTensor 3."""
    return isinstance(op, getattr(builders, "SymbolicOp", ()))


def symbolic_settings(op: Any) -> list[Any]:
    """Return all that a symbolic op builds its inner graph from, besides its inputs' types."""
    options = {k: v for k, v in op._init_kwargs.items() if k not in ("inline", "strict")}
    return [options, *(getattr(op, name) for name in getattr(op, "__props__", ()))]


def is_transparent(op: Any) -> bool:
    """Tell whether ``op`` is no more than its inner graph, in value and in gradient."""
    base = builders.OpFromGraph
    return isinstance(op, base) and all(
        getattr(type(op), name, None) is getattr(base, name, None) for name in _BEHAVIOUR
    )


def wrapper_settings(op: Any) -> dict[str, Any]:
    """Return the attributes that a subclass of ``OpFromGraph`` adds, such as an AR's order."""
    return {name: value for name, value in vars(op).items() if name not in _wrapper_attributes()}


@cache
def _wrapper_attributes() -> frozenset[str]:
    x = pt.scalar()
    return frozenset([*vars(builders.OpFromGraph([x], [-x])), *_CACHES])


def with_inner_graph(op: Any, inputs: list[Any], outputs: list[Any]) -> Any:
    """Return an ``OpFromGraph`` with the class and the settings of ``op``, around another graph."""
    new = object.__new__(type(op))
    vars(new).update(wrapper_settings(op))
    options = {"inline": op.is_inline, "name": op.name, "strict": True, **op.kwargs}
    builders.OpFromGraph.__init__(new, inputs, outputs, **options)
    return new


def index_layout(node: Apply) -> list[int | None]:
    """Return, for each axis that ``node`` indexes, the input that does so, or None for a slice."""
    op = getattr(node.op, "core_op", node.op)
    if type(op).__module__ != subtensor.__name__:
        return []
    given = list(range(2 if hasattr(op, "set_instead_of_inc") else 1, len(node.inputs)))
    if hasattr(op, "idx_list"):
        entries = subtensor.indices_from_subtensor(given, op.idx_list)
        return [None if isinstance(entry, slice) else entry for entry in entries]
    return [at for at in given if not isinstance(node.inputs[at].type, NoneTypeT)]


def index_of(op: Any, given: Sequence[Any]) -> tuple[Any, ...]:
    """Return the NumPy index that an indexing op makes of the ``given`` index inputs."""
    return tuple(subtensor.indices_from_subtensor(given, getattr(op, "idx_list", None)))


def first_index(node: Apply | None) -> Any:
    """Return the index on the first axis if ``node`` is a plain ``x[...]``, and otherwise None."""
    if node is None or type(node.op).__name__ != "Subtensor":
        return None
    return index_of(node.op, node.inputs[1:])[0]


def with_rewritten_inner_graph(op: Any, rewriter: Any) -> Any:
    """Return a copy of ``op`` with its inner graph rewritten. PyTensor 3 freezes those."""
    if hasattr(op, "clone_with_inner_graph"):
        inner = op.fgraph.unfreeze()
        rewriter.rewrite(inner)
        return op.clone_with_inner_graph(inner)
    op = op.clone()
    rewriter.rewrite(op.fgraph)
    return op


def bounds_rewrite(check_bounds: bool) -> str:
    """Name PyMC's rewrite that turns a failed parameter check into ``-inf``, or drops the check."""
    return (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )


def is_parameter_check(op: Any) -> bool:
    """Tell whether ``op`` is a check of PyMC's whose failure means a log density of ``-inf``."""
    return getattr(op, "can_be_replaced_by_ninf", False)


def is_bad_matrix(error: ValueError) -> bool:
    """Tell whether a factorisation failed. For NaN, SciPy's error has no class of its own."""
    return isinstance(error, np.linalg.LinAlgError) or "infs or NaNs" in str(error)


OBJECT_MODE_WARNING = "Numba will use object mode"


def op_without_numba(message: str) -> str | None:
    """Return the op that PyTensor's `OBJECT_MODE_WARNING` names, if ``message`` is that warning."""
    found = re.search(r"object mode to run (.*?)'s perform", message)
    return found[1] if found else None


def step_methods() -> list[Any]:
    """Return the list that ``pm.sample`` chooses from. Libraries add to it, or rebind its name."""
    return getattr(mcmc, "STEP_METHODS", None) or pm.STEP_METHODS


def begin_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Hand a step method its random stream, as ``pm.sample`` does before the first draw."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def with_deterministics(model: pm.Model, deterministics: list[Any]) -> pm.Model:
    """Return a view of ``model`` with other deterministics. A copy would lose the initvals."""
    view = object.__new__(type(model))
    vars(view).update(vars(model), deterministics=deterministics)
    return view


def observed_positions(joined: Any, observed: Any) -> np.ndarray:
    """Return the mask by which PyMC puts the ``observed`` part into a variable that has gaps."""
    nodes = (v.owner for v in ancestors([joined]) if v.owner)
    return next(node.inputs[2].data for node in nodes if node.inputs[1:2] == [observed])


def gaps_within_terms(observed: Any) -> int:
    """Return how many last axes one term of the density covers, if gaps split such terms, or 0."""
    op = observed.owner.op
    return op.ndim_supp if isinstance(op, PartialObservedRV) else 0


def constant_as(kind: pt.TensorType, value: np.ndarray) -> pt.TensorConstant:
    """Make a constant that leaves a length of 1 open if ``kind`` does, lest a scan broadcast it."""
    constant = pt.TensorConstant(kind, value)
    pairs = zip(kind.shape, constant.type.shape, strict=True)
    constant.type = kind.clone(shape=[old if new == 1 else new for old, new in pairs])
    return constant
