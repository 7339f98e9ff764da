"""Read PyMC models, and tell which of them share a structure.

PyMC is slow to import, so that waits until there is a model.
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
