"""What the progress bar shows while the targets compete."""

import time

from ..allocation.allocation import Allocation
from ..util.progress import ProgressBar
from .options import Limits


def show_sampling(
    bar: ProgressBar, allocation: Allocation, total: int, limits: Limits, stopped_by: str | None
) -> None:
    """Fill the bar as far as the stopping rule that is nearest to being met."""
    size, loss = allocation.size, allocation.loss
    shares = [allocation.spent / max(total, 1), float(stopped_by in ("seconds", "tolerance"))]
    if limits.deadline is not None:
        shares.append((time.monotonic() - bar.begun) / max(limits.deadline - bar.begun, 1e-9))
    if limits.tolerance is not None and loss > 0:
        shares.append(limits.tolerance / loss)
    bar.show(
        f"Stopped by {stopped_by}" if stopped_by else "Sampling",
        max(shares),
        f"{size} target{'s' * (size != 1)}, {allocation.spent / size:,.0f} draws on average, "
        f"loss {loss:.2g}",
    )
