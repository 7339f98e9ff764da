"""One call that adds a group, such as predictions, to the entries of a fit."""

from typing import Any, NamedTuple


class Settings(NamedTuple):
    """The checked options of such a call."""

    draws: int | None
    seed: tuple[int, ...] | None
    progressbar: bool
    cores: int
    executor: Any
    on_error: str
