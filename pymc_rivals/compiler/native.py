"""Have PyTensor and Numba compile what `fused` cannot, into a C function of the same form."""

from __future__ import annotations

import hashlib
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor
from numba import types
from numba.extending import intrinsic
from pytensor.compile import In, Out
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable

from ..model.lock import LOCK
from ..model.pymc_compat import OBJECT_MODE_WARNING, bounds_rewrite, upstream
from ..util import private_names
from .algebra.repairs import repaired
from .bound import BoundFunction, carriers_of
from .indices import with_checked_indices
from .loops.function import DataTable

logger = logging.getLogger("pymc_rivals")
_LONGEST_TUPLE = 25
_OWN_SOURCE = [Path(path).read_bytes() for path in (__file__, private_names.__file__)]


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.intp), generate


class NativeFunction:
    """A C function of ``values`` and ``data`` that writes the flattened ``outputs`` in turn.

    Each output takes 8 bytes an element, in the dtype of ``carriers``.

    It is pickled as its rewritten graph, so that every process runs the same operations.
    """

    def __init__(
        self,
        values: Sequence[Variable],
        data: Sequence[Variable],
        outputs: Sequence[Variable],
        check_bounds: bool,
    ) -> None:
        mode = repaired(get_mode("NUMBA")).including(bounds_rewrite(check_bounds))
        borrowed = [Out(output, borrow=True) for output in with_checked_indices(outputs)]
        inputs = [In(variable) for variable in (*values, *data)]
        self.fgraph = upstream("FunctionMaker")(
            inputs, borrowed, mode, on_unused_input="ignore"
        ).fgraph
        self.n_values = len(values)
        self.compiled = self._compile()

    def __getstate__(self) -> dict[str, Any]:
        return {"fgraph": self.fgraph, "n_values": self.n_values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.compiled = self._compile()

    @property
    def carriers(self) -> list[str]:
        return carriers_of(self.fgraph.outputs)

    def bind(
        self, shapes: Sequence[tuple[int, ...]], data: Sequence[np.ndarray], size: int
    ) -> BoundFunction:
        """Bind one model's ``data``, the ``shapes`` of its values and its output's ``size``."""
        entries = [size, *(n for shape in shapes for n in shape)]
        for variable, array in zip(self.fgraph.inputs[self.n_values :], data, strict=True):
            if not (variable.type.is_valid_value(array) and array.flags.c_contiguous):
                raise TypeError(f"Data of shape {array.shape} do not fit {variable.type}.")
            entries += [array.ctypes.data, *array.shape]
        for variable, shape in zip(self.fgraph.inputs, shapes, strict=False):
            variable.type.filter(np.empty(shape))
        work = 200 + 10 * size + 3 * sum(x.size for x in data)
        return BoundFunction(
            self.compiled.address, DataTable(np.array(entries, np.intp), data, 0, work)
        )

    def _compile(self) -> Any:
        with LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            warnings.filterwarnings("error", message=OBJECT_MODE_WARNING)
            graph, key = upstream("numba_funcify_ensure_cache")(self.fgraph)
            source = self._source()
            if key is not None:
                made_by = (_OWN_SOURCE, pytensor.__version__, pytensor.config.numba__fastmath)
                key = hashlib.sha256(repr((key, source, made_by)).encode()).hexdigest()
            names = {"__name__": __name__, "np": np, "carray": numba.carray, "pointer": _pointer}
            entry = upstream("compile_numba_function_src")(
                source, "pymc_rivals_entry", names | {"graph": graph}, cache_key=key
            )
            signature = types.intp(*[types.intp] * 4)
            options = {"cache": key is not None, "error_model": "numpy"}
            try:
                return numba.cfunc(
                    signature, pipeline_class=private_names.self_contained_compiler(), **options
                )(entry)
            except (ImportError, AttributeError) as error:
                logger.warning("Draws may differ between a cold and a warm cache (%s).", error)
                return numba.cfunc(signature, **options)(entry)

    def _source(self) -> str:
        """Write the C function in Python. It returns 1 if the graph raises, as C cannot raise."""
        lines, arguments, at = ["at = 0"], [], 1
        for i, variable in enumerate(self.fgraph.inputs):
            is_value = i < self.n_values
            address = "x + 8 * at" if is_value else f"table[{at}]"
            at += not is_value
            lengths = [
                f"table[{at + axis}], " if n is None else f"{n}, "
                for axis, n in enumerate(variable.type.shape)
            ]
            at += len(lengths)
            dtype = "bool_" if variable.dtype == "bool" else variable.dtype
            lines.append(f"a{i} = carray(pointer({address}), ({''.join(lengths)}), np.{dtype})")
            if is_value:
                lines.append(f"at += a{i}.size")
            arguments.append(f"a{i}")
        # Python builds a longer tuple, or list of arguments, in a way that Numba may not follow.
        parts = (
            arguments[i : i + _LONGEST_TUPLE] for i in range(0, len(arguments), _LONGEST_TUPLE)
        )
        lines += [
            "arguments = " + " + ".join(f"({', '.join(part)},)" for part in parts),
            "try:",
            "    results = graph(*arguments)",
            "except Exception:",
            "    return 1",
            "at = 0",
        ]
        for i, variable in enumerate(self.fgraph.outputs):
            out = f"out{i}"
            lines.append(f"{out} = carray(pointer(address), (table[0],), np.{self.carriers[i]})")
            flat = {0: "r.item()", 1: "r[j]"}.get(variable.type.ndim)
            lines += [f"r{i} = np.asarray(results[{i}])", f"if at + r{i}.size > table[0]: return 1"]
            if flat:
                lines.append(f"for j in range(r{i}.size): {out}[at + j] = r{i}{flat[1:]}")
            else:
                lines.append(f"for j, v{i} in enumerate(r{i}.flat): {out}[at + j] = v{i}")
            lines.append(f"at += r{i}.size")
        body = [f"table = carray(pointer(data), ({at},), np.intp)", *lines, "return at != table[0]"]
        return "def pymc_rivals_entry(x, address, data, memory):\n    " + "\n    ".join(body)
