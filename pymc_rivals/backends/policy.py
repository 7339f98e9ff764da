"""The choices of a release that bear on the draws, and that no option sets.

A checkpoint goes on under the policy that it began with, so that it keeps every draw that it gave.
"""

from typing import NamedTuple


class Policy(NamedTuple):
    share: float = 0.2
    """The most that rising minima may take from the paper's rule, of the draws after the pilots.
    Errors fall as one over the draws, so they end up at most about a quarter larger for it."""
    gives_up_on_r_hat: bool = False
    """Whether a high R-hat can stop a target's minimum from rising. A minimum stops rising if the
    target would not converge within 16 pilots, which by default is judged from its ESS alone."""
    raises_minima: bool = True
    restarts_lost_chains: bool = True
    metric: str | None = None
    """A metric for every target, in place of the option ``metric``."""
    adapts_to_scales: bool = True
    """Whether a warm-up may choose a model's coordinates and its first ``target_accept``."""
    seeds_by_key: bool = True
    """Whether a target's key picks its seeds. Otherwise its position does."""


VERSION_0_2 = Policy(share=1.0, gives_up_on_r_hat=True, adapts_to_scales=False, seeds_by_key=False)
"""The policy of a checkpoint that stores none."""
