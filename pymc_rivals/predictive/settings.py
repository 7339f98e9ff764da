"""The checked arguments of a call that evaluates models over a fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..api.arguments import values

PRIOR, PRIOR_PREDICTIVE = "prior", "prior_predictive"


class Settings(NamedTuple):
    """The checked options of a call that makes predictions, log likelihoods or scores."""

    seed: tuple[int, ...] | None
    progressbar: bool
    cores: int
    executor: Any
    on_error: str


def checked_settings(
    random_seed: Any, progressbar: Any, cores: Any, executor: Any, on_error: Any
) -> Settings:
    return Settings(
        values.seed(random_seed),
        bool(progressbar),
        values.cores(cores),
        values.executor(executor),
        values.choice("on_error", on_error, ("skip", "raise")),
    )


class Wanted(NamedTuple):
    """The checked arguments that say what is wanted of every model."""

    group: str
    var_names: frozenset[str] | None = None
    draws: int | None = None
    sample_vars: frozenset[str] = frozenset()
    freeze_vars: frozenset[str] = frozenset()
    data: Mapping[Any, Any] | Any = None
    """New rows for Bambi models: one DataFrame for all of them, or one for each key."""
    sample_new_groups: bool = False
    held_out: bool = False
    """True if the models' observations are to be scored."""
    include_group_specific: bool = True
    is_backtest: bool = False
    """True if the caller has no fit, ``sample_vars`` or ``freeze_vars`` for advice to refer to."""

    def advice(self, usual: str, in_backtest: str = "") -> str:
        """Choose the wording of a remedy that the caller can follow."""
        return in_backtest if self.is_backtest else usual

    @property
    def names(self) -> frozenset[str]:
        """The variables that were asked for by name. Predictions default to ``sample_vars``."""
        return self.var_names or (frozenset() if self.held_out else self.sample_vars)
