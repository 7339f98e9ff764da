"""The keywords that people paste from calls of PyMC's own functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rich.theme import Theme

from ...util.words import suggestion


class Habit(NamedTuple):
    """A keyword of PyMC's: the values that we accept, and the advice for any other."""

    harmless: tuple[Any, ...]
    """The values that ask for what we do anyway, or for another way to the same posterior.

    A class stands for all of its instances.
    """
    remedy: str

    def check(self, function: str, name: str, value: Any) -> None:
        """Raise a TypeError with the remedy, unless the value is harmless."""
        if any(isinstance(kind, type) and isinstance(value, kind) for kind in self.harmless):
            return
        if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
            value = list(value)
        elif not isinstance(value, str | int | None):
            raise TypeError(f"pm.{function}'s {name} does not apply here. {self.remedy}")
        if value not in self.harmless:
            raise TypeError(f"pm.{function}'s {name}={value!r} does not apply here. {self.remedy}")


_STARTS = ("adapt_diag", "adapt_full", "jitter+adapt_diag", "jitter+adapt_full", "map")
_MORE_STARTS = ("auto", "jitter+adapt_diag_grad", "advi", "advi+adapt_diag", "advi_map")
_STEP = "Pass step=lambda: pm.{}(...) with those settings."
HABITS = {
    "quiet": Habit((True, False), "Pass True or False."),
    "compute_convergence_checks": Habit((True, False), "Pass True or False."),
    "nuts_sampler": Habit(
        (None, "pymc", "nutpie", "numpyro", "blackjax"), "Drop it: our own NUTS runs in any case."
    ),
    "init": Habit((*_STARTS, *_MORE_STARTS), "Drop it, and give starting points in initvals."),
    "return_inferencedata": Habit((True,), "Read the draws from fit[key].posterior."),
    "discard_tuned_samples": Habit(
        (True,), "Warm-up draws are not kept. To study one model's warm-up, use pm.sample."
    ),
    "keep_warning_stat": Habit((False,), "Read fit.summary() and sample_stats['diverging']."),
    "progressbar_theme": Habit((None,), "Drop it: there is one bar, in one style."),
    "jitter_max_retries": Habit(
        (10,), "Drop it: hundreds of jitters are tried, and the initial point itself."
    ),
    "n_init": Habit((200_000,), "Drop it, as ADVI is never run. tune sets the warm-up's length."),
    "trace": Habit((None,), "To keep draws on disk as they come, pass checkpoint='a folder'."),
    "callback": Habit((None,), "Stop by seconds= or tolerance=, or step a pmr.Scheduler yourself."),
    "mp_ctx": Habit((None,), "For processes of your own, pass executor=ProcessPoolExecutor(...)."),
    "blas_cores": Habit((None, "auto"), "Pass cores: each of them gets one BLAS thread."),
    "model": Habit((None,), "Pass the models as the first argument: pmr.sample([model])."),
    "backend": Habit(
        (None, "numba"), "Drop it: densities are compiled by Numba where they can be."
    ),
    "compile_kwargs": Habit(
        (None,), "Drop it. PyMC's step methods, where they run, follow pytensor.config."
    ),
    "metropolis": Habit((), _STEP.format("Metropolis")),
    "binary_metropolis": Habit((), _STEP.format("BinaryMetropolis")),
    "binary_gibbs_metropolis": Habit((), _STEP.format("BinaryGibbsMetropolis")),
    "categorical_gibbs_metropolis": Habit((), _STEP.format("CategoricalGibbsMetropolis")),
    "hmc": Habit((), _STEP.format("HamiltonianMC")),
    "slice": Habit((), _STEP.format("Slice")),
}
NUTS_SETTINGS = ("nuts", "nuts_sampler_kwargs")
_OURS_TOO = ("target_accept", "max_treedepth")

_NEW_FIT = "Drop it, and keep the new Fit that is returned: fit = pmr.{}(fit, models)."
_FIT_FIRST = Habit((), "Pass the Fit as the first argument.")
_FORWARD = {
    "model": Habit((None,), "Pass a collection of models as the argument `models`."),
    "backend": Habit((None, "numba", "c"), "Drop it: NumPy evaluates many draws at a time."),
    "compile_kwargs": Habit((None,), "Drop it: as a rule, nothing is compiled."),
}
_DRAWING = _FORWARD | {
    "return_inferencedata": Habit((True,), "Read the draws from the groups of fit[key]."),
    "idata_kwargs": Habit((None,), "Give the coords and dims to the models themselves."),
}
_OVER_DRAWS = _FORWARD | {
    "sample_dims": Habit((None, ["chain", "draw"]), "Drop it: every entry has chains and draws.")
}
PREDICTIVE_HABITS = {
    "sample_prior_predictive": _DRAWING | {"samples": Habit((None,), "Pass draws instead.")},
    "sample_posterior_predictive": _DRAWING
    | _OVER_DRAWS
    | {
        "trace": _FIT_FIRST,
        "progressbar_theme": Habit((None, Theme), HABITS["progressbar_theme"].remedy),
        "extend_inferencedata": Habit((False,), _NEW_FIT.format("sample_posterior_predictive")),
    },
    "compute_log_likelihood": _OVER_DRAWS
    | {
        "idata": _FIT_FIRST,
        "extend_inferencedata": Habit((True, False), _NEW_FIT.format("compute_log_likelihood")),
    },
}
"""The keywords of PyMC's function that ours of the same name has no use for."""


def check_keywords(function: Callable[..., Any], given: Mapping[str, Any]) -> None:
    """Raise a TypeError unless each keyword is a harmless one of PyMC's function of that name."""
    habits = PREDICTIVE_HABITS[function.__name__]
    for name, value in given.items():
        if name not in habits:
            known = [*inspect.signature(function).parameters, *habits]
            raise TypeError(f"{function.__name__} has no option {name!r}.{suggestion(name, known)}")
        habits[name].check(function.__name__, name, value)


def translate(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Turn the keywords of ``pm.sample`` in ``given`` into our options, or raise a TypeError."""
    options = {k: v for k, v in given.items() if k not in HABITS and k not in NUTS_SETTINGS}
    for name, value in given.items():
        if name in HABITS:
            HABITS[name].check("sample", name, value)
        elif name in NUTS_SETTINGS and value is not None:
            options |= _nuts_settings(name, value, options, defaults)
    if given.get("quiet"):
        options["progressbar"] = False
    if options.get("chains", ...) is None:
        del options["chains"]
    return options


def _nuts_settings(
    name: str, settings: Any, options: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Mapping[str, Any]:
    if not isinstance(settings, Mapping):
        raise TypeError(
            f"{name} must be a dict such as {{'target_accept': 0.9}}, not {settings!r}."
        )
    for key in settings:
        if key not in _OURS_TOO:
            raise TypeError(
                f"{name} has {key!r}, but our NUTS takes only {', '.join(_OURS_TOO)}. Drop it, or "
                "pass step=lambda: pm.NUTS(...) to run PyMC's, which is slower."
            )
        if not _is_default(options.get(key, defaults[key]), defaults[key]):
            raise TypeError(f"{key} is given twice, once in {name}. Keep one.")
    return settings


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default
