"""Send workers the user's function and table, so that they can build the models themselves."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from typing import Any

from ..util.words import gist
from .workers.own_code import own_code_by_value
from .workers.shipping import Kept, parcel_of

logger = logging.getLogger("pymc_rivals")

FEWEST_MODELS = 32
"""The fewest models that are worth building on workers, since the caller builds a few too."""
TIMED_MODELS = 4
"""The models that the caller reads before it decides whether to leave the rest to workers."""
PYTHON_SECONDS = 0.005
"""About the time in Python that sampling one model on our NUTS takes, once it has been read."""
_AT_HOME = "The models are built in this process alone, which is slower, as"


def can_travel(recipe: Kept, build: Any) -> bool:
    """Pickle a ``recipe`` that holds the user's function ``build``. If that fails, say so."""
    try:
        with own_code_by_value(build):
            parcel_of(recipe)
    except Exception as error:
        logger.warning("%s `build` or the table cannot be pickled (%s).", _AT_HOME, gist(error))
        return False
    return True


def warn_of_another_model(key: Hashable) -> None:
    logger.warning(
        "%s a worker built another model from the rows of target %r. Does `build` draw random "
        "numbers, or read a setting of an installed library that you have changed?",
        _AT_HOME,
        key,
    )
