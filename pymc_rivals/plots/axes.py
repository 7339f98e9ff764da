"""Axes, labels and ticks that all the plots use."""

from __future__ import annotations

from typing import Any

from ..results.labelling import key_text

_LONGEST_LABEL = 32


def new_axes(ax: Any, height: float = 4.2, columns: int = 1) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib: install pymc-rivals with its extra [plot]."
        ) from error
    size = (4.8 + 2.4 * columns, height)
    return pyplot.subplots(1, columns, figsize=size, layout="constrained")[1]


def literal(key: Any) -> str:
    """Return a label that Matplotlib shows as it is. A long one is shortened in the middle."""
    text = " ".join(key_text(key).split())
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2]}…{text[1 - _LONGEST_LABEL // 2 :]}"
    return text.replace("$", r"\$")


def plain_log_ticks(axis: Any) -> None:
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    steps = (1, 2, 3, 5, 7) if high < 8 * low else (1, 2, 5) if high < 60 * low else (1,)
    if high > 2.5 * low:
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    else:
        axis.set_major_locator(ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
