"""Checks of single arguments."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...allocation.loss import NAMED
from ...stats.criteria import CRITERIA, Rule
from ...stats.custom_criterion import Criterion, CustomRule
from ...util.private_names import is_closed
from ...util.threads import cpu_count
from ...util.words import is_auto, names_in, suggestion

_DEEPEST = 30
_DENSITIES = ("log_likelihood", "log_prior")
_IDATA_KWARGS = (*_DENSITIES, "include_transformed", "dims", "coords")


def choice(name: str, value: Any, allowed: Sequence[str], alternative: str = "") -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(
            f"{name} must be one of {list(allowed)}{alternative}, not {value!r}."
            + suggestion(value, allowed)
        )
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: Any, least: int = 1, alternative: str = "") -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value == int(value)):
        error = ValueError if is_number or (alternative and isinstance(value, str)) else TypeError
        raise error(f"{name} must be an integer of at least {least}{alternative}, not {value!r}.")
    return int(value)


def positive_or_none(name: str, value: Any) -> Any:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if value is not None and not (is_number and 0 < value < math.inf):
        error = ValueError if is_number else TypeError
        raise error(f"{name} must be a positive number, not {value!r}.")
    return value


def count_or_none(name: str, value: Any, least: int = 1) -> int | None:
    return None if value is None else whole_number(name, value, least)


def count_or_auto(name: str, value: Any) -> int | None:
    return None if is_auto(value) else whole_number(name, value, alternative=' or "auto"')


def loss(value: Any) -> str | float:
    """Return the loss's name if it has one, and otherwise its power."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) >= 1:
        return next((name for name, power in NAMED.items() if power == value), float(value))
    return choice("loss", value, [*NAMED], ", or a power of at least 1")


def weight(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def target_accept(name: str, value: Any) -> float | None:
    if is_auto(value):
        return None
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f'{name} must lie between 0 and 1, or be "auto", not {value!r}.')
    return float(value)


def auto_or_false(name: str, value: Any, auto: str, false: str) -> Literal["auto", False]:
    """Check an option that is "auto" or False. The last two arguments say what each does."""
    if is_auto(value):
        return "auto"
    if value is not False and value is not np.False_:
        raise ValueError(
            f'{name} must be "auto", which {auto}, or False, which {false}, not {value!r}.'
        )
    return False


def one_name(name: str, value: Any) -> frozenset[str] | None:
    if not isinstance(text := getattr(value, "name", value), str | None):
        raise TypeError(
            f"{name} must name one observed variable, not be {value!r}. Score each in a call of "
            "its own."
        )
    return names(name, text)


def tree_depth(name: str, value: Any) -> int:
    if (depth := whole_number(name, value)) > _DEEPEST:
        raise ValueError(
            f"{name} must be at most {_DEEPEST}, not {depth}. Each level doubles the work."
        )
    return depth


def step(name: str, value: Any) -> Any:
    if value is not None and not callable(value):
        raise TypeError(
            f"{name} must be a function that returns step methods, such as `pm.Metropolis` or "
            f"`lambda: pm.Metropolis(scaling=0.5)`, not a {type(value).__name__}. It is called "
            "inside each model's context."
        )
    return value


def criterion(value: Any) -> Rule:
    if isinstance(value, Criterion) and not isinstance(value, type):
        return CustomRule(value)
    return CRITERIA[choice("criterion", value, list(CRITERIA), " or an instance of pmr.Criterion")]


def names(name: str, value: Any) -> frozenset[str] | None:
    found = names_in(name, value)
    return None if found is None else frozenset(found)


def initvals(value: Any, chains: int) -> tuple[dict[str, Any], ...]:
    sets = [value] if value is None or isinstance(value, Mapping) else value
    if not isinstance(sets, Sequence) or not all(isinstance(s, Mapping | None) for s in sets):
        raise TypeError(
            f"initvals must be a dict, a list of one for each chain, or a Fit, not {value!r}. "
            "For a saved fit, pass pmr.load(path)."
        )
    if sets is value and len(sets) != chains:
        raise ValueError(f"initvals has {len(sets)} dicts for {chains} chains. Give one for each.")
    return tuple({str(getattr(k, "name", k)): v for k, v in (s or {}).items()} for s in sets)


def idata_kwargs(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"idata_kwargs must be a dict, not {value!r}.")
    given = {k: v for k, v in (value or {}).items() if (k, v) != ("save_warmup", False)}
    for name in given:
        choice("A key of idata_kwargs", name, _IDATA_KWARGS)
    densities = {
        name: True if given[name] is True else names(f"idata_kwargs[{name!r}]", given[name])
        for name in _DENSITIES
        if given.get(name)
    }
    return {
        "densities": densities,
        "include_transformed": bool(given.get("include_transformed")),
        "labels": {name: dict(given[name]) for name in ("dims", "coords") if given.get(name)},
    }


def seed(value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return (int.from_bytes(value.bytes(8), "little"),)
    if isinstance(value, np.random.SeedSequence):
        return tuple(value.generate_state(4).tolist())
    several = isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)
    return tuple(whole_number("random_seed", x, least=0) for x in (value if several else [value]))


def cores(value: Any) -> int:
    return cpu_count() if value is None else whole_number("cores", value)


def folder(value: Any) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, not {value!r}.")
    path = Path(value).expanduser().absolute()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"checkpoint must be a folder, but {path} is a file.")
    return path


def executor(value: Any) -> Any:
    if is_closed(value):
        raise ValueError(f"executor is closed: {value!r}. Pass an open one, or leave it out.")
    if value is None or isinstance(value, Executor) or hasattr(value, "get_executor"):
        return value
    raise TypeError(
        f"executor must be a Dask Client or a concurrent.futures.Executor, not {value!r}."
    )
