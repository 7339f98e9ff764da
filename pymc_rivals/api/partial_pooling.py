"""`pool`: fit the targets again, under the prior that they suggest together."""

from __future__ import annotations

import inspect
import tempfile
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..pooling.earlier_pooling import earlier_priors, is_pooled
from ..results.fit import Fit
from ..results.population import PooledPrior
from ..results.record import Record
from ..results.tables import keys_by_level
from ..samplers.protocol import Refusal, naming
from ..util.garbage import ignoring_existing_objects
from ..util.keys import ByKey, level_names
from ..util.progress import ProgressBar
from ..util.words import names_in, suggestion
from .arguments import kinds, pymc_keywords, values
from .arguments.collection import items_of
from .arguments.fits import checked_fit
from .arguments.grouped_models import Models, key_names_of
from .arguments.pooled_models import BuiltModels, pooled_targets
from .sampling import sample, sample_within

if TYPE_CHECKING:
    from ..pooling.first_stage import FirstStage

_HOW_TO_SAMPLE = (
    *("step", "target_accept", "metric", "max_treedepth", "reparameterize", "modes", "tune"),
    *("chains", "cores", "executor", "progressbar"),
)
"""The options that also apply when targets are fitted only to estimate the population."""


def pool(
    fit: Fit,
    models: Mapping[Any, Any] | Iterable[Any],
    var_names: str | Sequence[str],
    *,
    by: str | Sequence[str] | None = None,
    **options: Any,
) -> Fit:
    """Let the targets borrow strength from one another, as in a hierarchical model.

    Each element of the named variables is taken to be normal across the targets, on PyMC's
    unconstrained scale. The mean and sd of that population are estimated from the separate fits.
    Every model is then sampled again with the population in place of its own prior, allowing for
    the uncertainty of that estimate. The models themselves are not changed.

    Parameters
    ----------
    fit : Fit
        The separate fits, of at least 5 targets. Those in `Fit.flagged` have no part in the
        estimate. A fit that is pooled already keeps its population, which is the way to retry some
        of its targets or to add new ones.
    models : mapping or iterable
        The PyMC or Bambi models that were fitted, as the targets of `sample`. One whose priors or
        data have changed since is refused. A key that ``fit`` lacks, such as a new product, gets
        the population as its prior too.
    var_names : str or sequence of str
        Continuous free variables, whose priors do not depend on other variables. A name applies
        where a model has it, and elements are matched by label.
    by : str or sequence of str, optional
        Levels of the keys, such as "region", to get a population for each of their values.
    **options
        Those of `sample`, such as ``draws``, ``random_seed`` and ``checkpoint``.

    Returns
    -------
    Fit
        A new one, of the targets in ``models``, with the table `Fit.population`. Pass it with the
        same ``models`` for predictions and scores. Whatever those draw afresh of a pooled variable
        comes from the population.

    Warns
    -----
    UserWarning
        Naming the targets that lie too far out for a normal population, and those that were left
        out of it, if they are many. `sample` gives its own warning too.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_rivals as pmr
    >>> def build(y):
    ...     with pm.Model() as model:
    ...         pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=y)
    ...     return model
    >>> models = {i: build([y] * 9) for i, y in enumerate([1.5, 2, 2.5, 2, 1.6, 2.4, 2, 2])}
    >>> models["short"] = build([4.0])
    >>> fit = pmr.pool(pmr.sample(models, random_seed=1), models, "mu", random_seed=1)
    >>> fit.population["mean"].round().to_dict()
    {'mu': 2.0}
    >>> round(float(fit["short"].posterior["mu"].mean()))
    2
    """
    from ..pooling.first_stage import FirstStage, warning_of_newcomers  # PyMC is slow to import

    record = checked_fit("fit", fit)._current()
    if (names := names_in("var_names", var_names)) is None:
        raise TypeError("var_names must name the variables to pool, and not be None.")
    _check_option_names(options)
    models = _readable_twice(models)
    key_names = level_names(list(models), [key_names_of(models) or record.key_names])
    levels = names_in("by", by) or []
    groups = [
        (keys, dict(zip(levels, own, strict=True)))
        for own, keys in keys_by_level(list(models), key_names, levels).items()
    ]
    ready = BuiltModels()
    if is_pooled(record):
        priors = earlier_priors(record, names, groups)
    else:
        on_disk = record.on_disk or options.get("checkpoint") is not None
        stage = FirstStage(record, names, _initvals(options))
        with ignoring_existing_objects():
            for key, model in _read_models(stage, models, options):
                if not on_disk:  # in memory, `sample` holds all models too
                    ready.offer(key, model)
            priors = stage.priors(groups, models, partial(_trial_fit, models, options, on_disk))
        if warning := stage.warning():
            warnings.warn(warning, stacklevel=2)
        del stage  # with its copy of the draws
    _check_log_prior(priors.values(), options)
    pooled = sample_within(pooled_targets(models, priors, ready), True, **options)
    ready.clear()  # those that workers built anew would live as long as the fit
    if warning := warning_of_newcomers(pooled._current(), models, priors):
        warnings.warn(warning, stacklevel=2)
    return pooled


def _initvals(options: Mapping[str, Any]) -> tuple[Mapping[str, Any], ...]:
    """Return the starting values as a model's digest includes them."""
    given = None if isinstance(options.get("initvals"), Fit) else options.get("initvals")
    return values.initvals(given, len(given) if isinstance(given, Sized) else 1)


def _read_models(
    stage: FirstStage, models: Mapping[Hashable, Any], options: Mapping[str, Any]
) -> Iterator[tuple[Hashable, Any]]:
    """Have ``stage`` read each model, and yield those that this process read, after their keys."""
    left = list(models)
    if isinstance(models, Models):
        on = values.cores(options.get("cores")), values.executor(options.get("executor"))
        left = stage.read_elsewhere(models, *on)
    with ProgressBar(options.get("progressbar", True), patience=2.0) as display:
        for count, key in enumerate(left, 1):
            display.count("Reading the fits", count, len(left))
            try:
                stage.read(key, model := models[key])
            except Exception as error:
                stage.failures[key] = error
                is_fatal = isinstance(error, Refusal) or options.get("on_error") == "raise"
                if is_fatal or len(stage.failures) == len(models):
                    raise naming(key, error) from None
            else:
                yield key, model


@contextmanager
def _trial_fit(
    models: Mapping[Hashable, Any],
    options: Mapping[str, Any],
    on_disk: bool,
    priors: Mapping[Hashable, PooledPrior],
) -> Iterator[Record]:
    """Sample the targets that have ``priors``, only to estimate the population from the draws.

    The seed is fixed, so that a repeated call arrives at the same priors, as a checkpoint needs.
    """
    own = {name: _for_keys(options[name], priors) for name in _HOW_TO_SAMPLE if name in options}
    with tempfile.TemporaryDirectory() if on_disk else nullcontext() as folder:
        with warnings.catch_warnings(action="ignore"):  # a flagged target keeps its first draws
            targets = pooled_targets(models, priors, BuiltModels())
            fit = sample(targets, random_seed=0, checkpoint=folder, **own)
        if fit.stopped_by == "interrupt":
            raise KeyboardInterrupt
        yield fit._current()


def _check_option_names(options: Mapping[str, Any]) -> None:
    """Refuse a misspelt option now, and not once the population has been estimated."""
    known = [*list(inspect.signature(sample).parameters)[1:], *pymc_keywords.HABITS]
    known += pymc_keywords.NUTS_SETTINGS
    for name in (name for name in options if name not in known):
        raise TypeError(f"There is no option {name!r}.{suggestion(name, known)}")


def _check_log_prior(priors: Iterable[PooledPrior], options: Mapping[str, Any]) -> None:
    """Refuse to store the log prior of a variable whose pooled prior is a potential."""
    from ..pooling.new_priors import DISTRIBUTIONS

    if wanted := values.idata_kwargs(options.get("idata_kwargs"))["densities"].get("log_prior"):
        for label, element in (item for own in priors for item in own.population.elements.items()):
            name = label.partition("[")[0]
            if element.transform not in DISTRIBUTIONS and (wanted is True or name in wanted):
                raise ValueError(
                    f"idata_kwargs asks for the log_prior of {name!r}, but PyMC has no "
                    f"distribution that is normal after its transform {element.transform!r}. Name "
                    "only the other variables in log_prior."
                )


def _readable_twice(models: Any) -> Mapping[Hashable, Any]:
    """Return the models as a mapping, since both the estimate and the new fit read them."""
    if isinstance(models, Models):
        return models
    if isinstance(models, Fit):
        raise TypeError("models must hold the models, not be a Fit. Call pool(fit, models, ...).")
    found = ByKey(items_of(models, "models"))
    if not found:
        raise ValueError("models is empty. A generator can be read only once.")
    with_data = [id(model) for model in found.values() if kinds.has_data(model)]
    if not isinstance(models, Sized) and len(set(with_data)) < len(with_data):
        raise ValueError(
            "models yields one model with pm.Data several times, but pool has to read each target "
            "twice. Build a model for each, as pmr.Models does."
        )
    return found


def _for_keys(option: Any, keys: Iterable[Hashable]) -> Any:
    """Cut an option that is given by key down to some of the keys."""
    if not isinstance(option, Mapping | pd.Series):
        return option
    given = ByKey(option.items())
    return {key: given[key] for key in keys if key in given}
