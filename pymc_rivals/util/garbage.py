"""Keep Python's garbage collector from going over the user's models while we work.

A few hundred models are a million objects, and each full pass over them takes as long as sampling
fifty small models. Hiding them also has the graphs that a generator leaves behind freed sooner.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_FROZEN_BY_PYTHON = 10_000
"""The most frozen objects that are taken to be Python's own. Python 3.12 freezes a few hundred."""
NEW_OBJECTS = 20_000
"""The new objects between two passes. Most of ours last the call, or go with a whole model."""
_full_passes_at_last_block = -1


@contextmanager
def ignoring_existing_objects() -> Iterator[None]:
    """Have the collector look only at objects that are made within this block, and less often.

    Nothing is changed if the program has frozen objects itself. Nor is it if the collector has made
    no full pass since the last such block, or a loop of calls might never free its garbage.
    """
    global _full_passes_at_last_block
    # Counting the frozen objects walks over them all, so that too waits for a full pass.
    is_due = _full_passes() != _full_passes_at_last_block
    may_freeze = is_due and gc.get_freeze_count() <= _FROZEN_BY_PYTHON
    usual = gc.get_threshold()
    try:
        if may_freeze:
            gc.freeze()
            gc.set_threshold(usual[0] and max(usual[0], NEW_OBJECTS))
        yield
    finally:
        if may_freeze:
            gc.unfreeze()
            gc.set_threshold(*usual)
        if is_due:
            _full_passes_at_last_block = _full_passes()


def _full_passes() -> int:
    return gc.get_stats()[-1]["collections"]
