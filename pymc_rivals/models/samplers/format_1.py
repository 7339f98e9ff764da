"""Resume the chains that format 1 checkpointed on step methods from outside PyMC.

Format 1 saved such a method by its plain attributes. Those need not be all of its state, so a new
run draws in one piece instead (`one_piece`). A chain that has been saved goes on as it began.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..read.identity import is_native
from .step_program import StepProgram

_PLAIN = (bool, int, float, np.ndarray, np.generic)


class Format1StepProgram(StepProgram):
    @property
    def resumable(self) -> bool:
        return True

    def save(self) -> dict[str, Any]:
        attributes = [
            {}
            if is_native(type(method))
            else {k: copy.copy(v) for k, v in vars(method).items() if isinstance(v, _PLAIN)}
            for method in self.methods
        ]
        return super().save() | {"attributes": attributes}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        for method, attributes in zip(self.methods, saved["attributes"], strict=True):
            vars(method).update(copy.deepcopy(attributes))
