"""The exceptions that stand for failed targets, and how they are stored as text."""

from __future__ import annotations

import builtins
import contextlib
import json
import pickle
import traceback


def unfinished(stopped_by: str | None) -> Exception:
    """Return the exception for a target whose pilot was cut short."""
    if stopped_by == "seconds":
        return TimeoutError("Time ran out before its pilot was finished.")
    return InterruptedError("The run stopped before its pilot was finished.")


def without_frames(error: Exception) -> Exception:
    """Turn the tracebacks of an exception and its causes into notes, and return it.

    A traceback keeps every calling frame alive with its variables, and so all of a run's draws.
    """
    waiting: list[BaseException | None] = [error]
    while waiting:
        if (own := waiting.pop()) is not None and own.__traceback__:
            own.add_note("Raised at:\n" + "".join(traceback.format_tb(own.__traceback__)).rstrip())
            own.__traceback__ = None
            waiting += [own.__cause__, own.__context__]
    return error


def picklable(error: Exception) -> Exception:
    """Return the exception, or its type and message alone if its pickle could not be opened."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return revive(describe(error))
    return error


def describe(error: Exception | None) -> str:
    return "" if error is None else json.dumps([type(error).__name__, str(error)])


def revive(text: str) -> Exception:
    """Undo `describe`. An exception that is not built in becomes a RuntimeError that names it."""
    name, message = json.loads(text)
    cls = vars(builtins).get(name)
    if isinstance(cls, type) and issubclass(cls, Exception):
        with contextlib.suppress(TypeError):
            return cls(message)
    return RuntimeError(f"{name}: {message}")
