"""Read PyMC models, and tell which of them can share one compilation.

Models have one *structure* if they differ only in their data. A wrong merge would give a wrong
posterior silently, so models compile apart whenever there is doubt.

1. `snapshot` copies a model's data and labels, and `graphs` has PyMC derive its log density and
   outputs. `labelled` first makes plain tensors of those of ``pymc.dims``.
2. `signature` splits a graph into tokens for its ops and wiring, and a copy of its numbers. Equal
   tokens mean one structure, and `identity` gives two ops one token only if they surely do the
   same. A user's Op equals only itself.
3. `sharing` builds one graph for each structure, with the data as inputs, for `compiler`.

Models are compared by their random variables, so the log density is derived only once for a
structure. A distribution that PyMC builds from others, such as a mixture, goes by its class and
settings, and a ``scan`` by its inner graph. Only where the user's functions or a random ``scan``
are involved is each model's own log density derived and compared.

`digest` hashes a model for a checkpoint or a union of fits, and `shelf` keeps a generator's models
as compressed pickles. PyTensor is not safe for threads, so all use of it holds `lock.LOCK`. PyMC is
slow to import, so this file does not import it.
"""

import sys
from typing import Any


def is_model(target: Any) -> bool:
    """Tell whether ``target`` is a PyMC model, or a Bambi model that builds one."""
    return is_pymc(target) or is_bambi(target)


def is_bambi(target: Any) -> bool:
    return isinstance(target, getattr(sys.modules.get("bambi"), "Model", ()))


def is_pymc(target: Any) -> bool:
    pymc = sys.modules.get("pymc")
    if pymc is None:
        return False
    return isinstance(target, getattr(pymc.model.core, "BaseModel", pymc.Model))
