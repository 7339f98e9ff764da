"""PyMC models as targets. PyMC is slow to import, so that waits until there is a model."""

import sys
from typing import Any


def is_model(target: Any) -> bool:
    pymc = sys.modules.get("pymc")
    if pymc is None:
        return False
    return isinstance(target, getattr(pymc.model.core, "BaseModel", pymc.Model))
