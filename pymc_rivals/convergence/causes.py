"""The reasons for which a target can need attention."""

from enum import StrEnum


class Cause(StrEnum):
    """Why a target is flagged. The values are stored in saved fits, and some are shown to users."""

    NONE = ""
    FAILED_CHECK = "failed check"
    """The code that drew the target disagrees with its model's density, and no other is left."""
    HEAVY_WEIGHTS = "Pareto k"
    SEPARATE_MODES = "separate modes"
    MODE_VISITS = "modes out of proportion"
    UNKNOWN_VISITS = "modes found after the draws"
    MISSED_MODE = "missed mode"
    """A retry lacks a mode that the run which it replaced had seen."""
    MANY_MODES = "too many modes"
    """The search for modes was still finding ones with real mass when it had to stop."""
    STUCK = "stuck"
    DIVERGENCES = "divergences"
    UNSETTLED = "unsettled warm-up"
    TREE_DEPTH = "max_treedepth"
    FEW_DRAWS = "few draws"
