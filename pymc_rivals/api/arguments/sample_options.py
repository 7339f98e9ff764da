"""Check the options and stopping rules of a call."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

from ...results.arviz_compat import tail_probability
from ...results.fit import Fit
from ...run.options import DEFAULT_DRAWS, Limits, Options
from ...run.shards import Shards
from ...run.workers.routing import Workers
from ...run.workers.stopping import StopFlag
from ...samplers.protocol import Request
from ...stats.choose_bins import check_bins
from ...util.words import suggestion
from . import pymc_keywords, values
from .collection import check_names, read_rivals
from .earlier_fit import EarlierFit
from .grouped_models import key_names_of

_STOPPING_RULES = ("draws", "tolerance", "seconds")


def check_limits(draws: Any, tolerance: Any, seconds: Any, share: float = 1.0) -> Limits:
    """Check the stopping rules, and set a deadline at that ``share`` of ``seconds`` from now."""
    if draws is None and tolerance is None and seconds is None:
        draws = DEFAULT_DRAWS
    return Limits(
        values.count_or_none("draws", draws),
        values.positive_or_none("tolerance", tolerance),
        values.positive_or_none("seconds", seconds) and time.monotonic() + share * seconds,
    )


def check_options(
    targets: Any, given: Mapping[str, Any], defaults: Mapping[str, Any], shards: Shards
) -> Options:
    """Check the options first and read the targets last, as a generator can be read only once."""
    given = pymc_keywords.translate(given, defaults)
    for name in given:
        if name in _STOPPING_RULES:
            raise TypeError(f"{name} is a stopping rule: pass it to Scheduler.run().")
        if name not in defaults:
            known = [*defaults, *_STOPPING_RULES, *pymc_keywords.HABITS]
            raise TypeError(f"There is no option {name!r}.{suggestion(name, known)}")
    given = {**defaults, **given}
    chains = values.whole_number("chains", given["chains"])
    idata = values.idata_kwargs(given["idata_kwargs"])
    earlier = EarlierFit(given["initvals"], chains) if isinstance(given["initvals"], Fit) else None
    request = Request(
        keep=values.names("var_names", given["var_names"]),
        monitor=values.names("monitor", given["monitor"]),
        initvals=values.initvals(None if earlier else given["initvals"], chains),
        densities=idata["densities"],
        include_transformed=idata["include_transformed"],
    )
    options = Options(
        loss=values.loss(given["loss"]),
        criterion=values.criterion(given["criterion"]),
        cost=values.choice("cost", given["cost"], ("draws", "seconds")),
        keep_all=values.flag("keep_all", given["keep_all"]),
        bins=check_bins(given["bins"]),
        joint=values.flag("joint", given["joint"]),
        autocorrelation=values.flag("autocorrelation", given["autocorrelation"]),
        block=values.count_or_auto("block", given["block"]),
        chains=chains,
        cores=values.cores(given["cores"]),
        seed=values.seed(given["random_seed"]),
        labels=idata["labels"],
        tail=tail_probability(),
        progressbar=bool(given["progressbar"]),
        on_error=values.choice("on_error", given["on_error"], ("skip", "raise")),
        checkpoint=values.folder(given["checkpoint"]),
        executor=values.executor(given["executor"]),
        key_names=key_names_of(targets),
        rivals=(),
        builder=None,
    )
    with Workers(options.cores, options.executor, StopFlag(None)) as workers:
        rivals, builder = read_rivals(targets, given, request, earlier, shards, workers)
    options = dataclasses.replace(options, rivals=rivals, builder=builder)
    check_names(options.rivals, options.bins)
    return options
