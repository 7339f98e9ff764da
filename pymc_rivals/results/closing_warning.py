"""The one warning that closes a run: all that the user should know before trusting it."""

from __future__ import annotations

from collections.abc import Container, Hashable, Mapping, Sequence

from ..convergence.causes import Cause
from ..convergence.prefix import Prefix
from ..samplers.protocol import MIRRORED, MOST_CAUTIOUS_ACCEPT, NOT_REPARAMETERIZED, Remark, Split
from ..stats.diagnostics import ESS_PER_CHAIN, R_HAT, TOO_DIVERGENT
from ..stats.importance import TOO_HEAVY
from ..storage.trace import Trace
from .flags import MORE_CHAINS, deeper_trees, longer_warmup, retry_line
from .labelling import fitting_dims
from .record import Record
from .troubles import Trouble, by_remark, first_line, in_words, misfit_trouble, some_keys

_SATURATED, _ESS_FOR_BINS = 0.5, 10
_MANY_SPLITS, _SECONDS_FOR_MANY, _SECONDS_FOR_FEW = 2, 3.0, 10.0
_NO_BUDGET = "A larger budget alone may not help them: raise their min_draws or max_draws."
_ONE_MODE = "rule the others out by a prior or an ordering, or pick one by a dict of initvals"
MISSED_MODE = (
    "stay flagged, as their new draws miss a mode that the run before them saw",
    f"The new chains agree only by luck. Sample them with chains={MORE_CHAINS}, or with the first "
    f"run's fit as initvals. If only one mode makes sense, {_ONE_MODE}.",
)


def closing_warning(
    record: Record,
    drawn: Mapping[Hashable, Prefix],
    unfinished: Sequence[Hashable],
    advice: Mapping[Hashable, str],
    splits: Mapping[Hashable, Split],
    kept: Container[Hashable],
    has_fit: bool,
) -> str:
    """Return the warning's text, which is empty if all is well.

    ``drawn`` has the targets that did not fail, and ``unfinished`` the failures whose pilots were
    cut short. ``advice`` is for the unconverged targets that a larger budget would help. ``kept``
    has the hierarchical models that ``reparameterize=False`` kept in their own coordinates.
    ``has_fit`` is False if the user does not get the fit, so that no remedy may need it.
    """
    cut_short = set(unfinished)
    failed = [key for key in record.failures if key not in cut_short]
    cause = first_line(record.failures[failed[0]]) if failed else None
    worst_first = [
        record.keys[at] for at in (-record.summary["error"].to_numpy()).argsort(stable=True)
    ]
    # Each cause gets its lines in turn, and those that a larger budget can mend come first.
    places = {cause: place for place, cause in enumerate(Cause)}
    ranked = sorted(
        (key for key in worst_first if key in drawn),
        key=lambda key: (places[drawn[key].cause], key not in advice),
    )
    divergent = sorted(
        (key for key, own in drawn.items() if own.divergences), key=lambda k: -drawn[k].divergences
    )
    troubles = [
        Trouble(failed, "failed", f"The first raised {cause}{' See fit.failures.' * has_fit}"),
        Trouble(
            unfinished,
            "did not finish the pilot",
            "Go on with fit.extend()." if has_fit else "Give the call more time.",
        ),
        *by_remark({key: _on_cause(drawn[key], advice.get(key), has_fit) for key in ranked}),
        Trouble(
            [key for key, own in drawn.items() if _has_blind_bins(own)],
            "have bins that rest on a handful of weighted draws, so their errors say little",
            "Raise their min_draws, or give the bins' edges.",
        ),
        *by_remark({key: _on_divergences(drawn[key], key in kept) for key in divergent}),
        Trouble(
            [key for key, own in drawn.items() if own.assessment.alone > _SATURATED],
            "saturated the joint cells: most draws are alone in theirs, so the error reads too low",
            "Use wider bins, monitor fewer variables, or leave joint=False.",
        ),
        _on_mirror_images(drawn),
        misfit_trouble({key: _misfit(own.trace) for key, own in drawn.items()}),
        *by_remark({key: own.trace.remark for key, own in drawn.items()}),
        *_compiled_apart(splits, record.keys),
    ]
    lines = in_words(troubles, len(record.keys)), retry_line(record.summary) if has_fit else ""
    return "\n".join(filter(None, lines))


def _on_cause(prefix: Prefix, budget: str | None, has_fit: bool) -> Remark | None:
    """Say why a target is not ok, and what to do. Divergences have a line of their own.

    ``budget`` is the advice on a larger budget, if one would help.
    """
    status = prefix.status
    match prefix.cause:
        case Cause.FAILED_CHECK:
            return (
                "may have wrong posteriors, as PyTensor's compiled code and Python disagree on "
                f"their density, and so are {status}",
                "More draws will not help. Rounding can do this: centre and scale large "
                "covariates, and use float64.",
            )
        case Cause.FEW_DRAWS:
            what = f"unconverged (R-hat above {R_HAT}, or an ESS below {ESS_PER_CHAIN} a chain)"
            return what, budget or _NO_BUDGET
        case Cause.TREE_DEPTH:
            depth = deeper_trees(prefix.trace.attributes.get("max_treedepth", 0))
            return (
                "unconverged, with many trajectories cut short by max_treedepth",
                f"Centre and scale their covariates, or sample them with max_treedepth={depth}."
                + (f" Otherwise only more draws help. {budget}" if budget else ""),
            )
        case Cause.UNSETTLED:
            tune = longer_warmup(prefix.trace.attributes["tuning_steps"])
            return (
                f"{status}, as their log density had not settled by the end of the warm-up",
                f"Sample them again with tune={tune}, or centre and scale their covariates.",
            )
        case Cause.SEPARATE_MODES:
            start = "Sample them again with initvals=fit, which looks for modes from there. "
            can_start = has_fit and prefix.trace.description.program
            return (
                f"{status}, with chains in separate modes",
                f"More draws will not help. {start if can_start else ''}"
                f"If only one mode makes sense, {_ONE_MODE}.",
            )
        case Cause.MODE_VISITS:
            compare = "Compare the statistic mode with the posterior's attribute mode_shares. "
            return (
                "have modes that their draws do not visit in proportion to their mass",
                f"{compare * has_fit}More draws help if the chains do jump between the modes. If "
                f"they do not, {_ONE_MODE}.",
            )
        case Cause.UNKNOWN_VISITS:
            return (
                "have several modes, which were found only after an earlier release made most of "
                "their draws",
                "Those draws may miss some. Sample them again without the checkpoint.",
            )
        case Cause.MANY_MODES:
            return (
                "have more modes than scouts could find, so the best one may be missing",
                "Narrow the prior of the parameter in which the modes differ, such as a frequency.",
            )
        case Cause.STUCK:
            return (
                f"{status}, with chains that are stuck, wander off or are in separate modes",
                "More draws will not help: try other priors, constraints, initvals or step "
                "methods.",
            )
        case Cause.HEAVY_WEIGHTS:
            return (
                f"{status}, as their importance weights have a Pareto k above {TOO_HEAVY}",
                "More draws will hardly help: use a proposal closer to the target, with wide "
                "tails.",
            )
    return None


def _on_mirror_images(drawn: Mapping[Hashable, Prefix]) -> Trouble:
    every = ((key, own.trace.tuning.attrs.get(MIRRORED)) for key, own in drawn.items())
    mirrored = {key: names for key, names in every if names}
    return Trouble(
        list(mirrored),
        "have modes that are mirror images of each other, as from label switching",
        f"Summaries average over them, in the first for {some_keys([*mirrored.values(), []][0])}. "
        "To keep to one, order such a variable, or give initvals, to which no mirror images are "
        "added.",
    )


def _on_divergences(prefix: Prefix, is_kept: bool) -> Remark:
    """Say how bad a target's divergences are, and give the remedies that it has not tried.

    ``is_kept`` is True if the user had it keep its own coordinates.
    """
    trace, what = prefix.trace, "had divergent transitions, which can bias the draws"
    if prefix.diverged:
        what = f"diverged in more than {TOO_DIVERGENT:.0%} of their transitions, and so are not ok"
    elif prefix.status != "ok":
        what = f"had divergent transitions, and are {prefix.status}"
    remedies = []
    if is_kept:
        remedies.append('sample them again with reparameterize="auto", which mends most funnels')
    elif (trace.tuning.target_accept or 0) < MOST_CAUTIOUS_ACCEPT:
        remedies.append(f"sample them again with target_accept={MOST_CAUTIOUS_ACCEPT}")
    if NOT_REPARAMETERIZED in trace.tuning.attrs:
        remedies.append(
            "write any hierarchy in its other form, centred or non-centred, as they could not be "
            f"reparameterised (the posterior's attribute {NOT_REPARAMETERIZED} says why)"
        )
    elif prefix.diverged or not remedies:
        remedies.append(
            "look for a funnel, for scales that the data cannot tell apart, or for an edge at "
            "which the density or its gradient is not finite"
        )
    return what, f"More draws will not help. Instead, {'. Failing that, '.join(remedies)}."


def _has_blind_bins(prefix: Prefix) -> bool:
    """Tell whether a weighted target's bins were chosen from a pilot with hardly any ESS."""
    trace = prefix.trace
    if not (trace.is_weighted and trace.scheme) or prefix.has_heavy_weights:
        return False
    is_chosen = any(bins.grid is not None for bins in trace.scheme.bins.values())
    return is_chosen and trace.assess(trace.tuning.pilot).diagnostics.ess_bulk < _ESS_FOR_BINS


def _misfit(trace: Trace) -> str | None:
    layout = trace.layout
    if not layout.dims:
        return None
    shapes = {name: x.shape for data in layout.data.values() for name, x in data.items()}
    shapes |= {name: shape for (_, name), shape in trace.shapes.items() if name not in shapes}
    shapes = {name: shape for name, shape in shapes.items() if name not in layout.varying}
    return next(iter(fitting_dims(shapes, layout.dims, layout.coords)[1]), None)


def _compiled_apart(splits: Mapping[Hashable, Split], keys: Sequence[Hashable]) -> list[Trouble]:
    """Name the models that look like others but compiled by themselves, if that took long."""
    each = sorted(set(splits.values()))
    seconds = sum(split.seconds for split in each)
    if seconds < (_SECONDS_FOR_MANY if len(each) >= _MANY_SPLITS else _SECONDS_FOR_FEW):
        return []
    first = max(each, key=lambda split: sum(other.why == split.why for other in each))
    pair = " and ".join(some_keys([keys[target]]) for target in (first.alike, first.target))
    what = f"look like others, but took {len(each)} more compilation{'s' * (len(each) > 1)}"
    return [Trouble(list(splits), f"{what} and {seconds:.0f} s", f"Targets {pair} {first.why}.")]
