"""Axes, labels and ticks that all the plots use."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..results.labelling import key_text
from ..util.words import checked_ci_prob

BINARY_MEAN = "mean (probability of 1)"
"""The label of what is plotted for draws that are all 0 or 1."""
_LONGEST_LABEL = 32


def new_axes(ax: Any, height: float = 4.2, columns: int = 1) -> Any:
    if ax is not None:
        return ax
    return _new_figure(4.8 + 2.4 * columns, height).subplots(1, columns)


def new_grid(count: int) -> np.ndarray:
    """Return that many small panels of a new figure, in reading order."""
    columns = min(count, 2 if count == 4 else 3 if count <= 9 else 4)
    rows = math.ceil(count / columns)
    figure = _new_figure(max(3 * columns, 6), 0.8 + 2.2 * rows)
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])


def _new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib: install pymc-rivals with its extra [plot]."
        ) from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def literal(key: Any) -> str:
    """Return a label that Matplotlib shows as it is. A long one is shortened in the middle."""
    return literals([key])[0]


def literals(keys: Iterable[Any]) -> list[str]:
    """Return such labels for several keys, shortened only so far that they still differ."""
    texts = [" ".join(key_text(_with_timestamps(key)).split()) for key in keys]
    if len(texts) > 1 and max(map(len, texts)) > _LONGEST_LABEL:
        texts = _without_common_words(texts)
    short = [_shortened(text) for text in texts]
    counts = Counter(short)
    chosen = (own if counts[own] == 1 else whole for own, whole in zip(short, texts, strict=True))
    return [text.replace("$", r"\$") for text in chosen]


def _with_timestamps(key: Any) -> Any:
    """Replace NumPy's dates, which may print to the nanosecond."""
    if isinstance(key, tuple):
        return tuple(map(_with_timestamps, key))
    return pd.Timestamp(key) if isinstance(key, np.datetime64) and "T" in str(key) else key


def _shortened(text: str) -> str:
    """Cut out the middle of a long text, but not a part of a number, which would make another."""
    start, stop = _LONGEST_LABEL // 2, len(text) + 1 - _LONGEST_LABEL // 2
    for number in re.finditer(r"\d+", text):
        start = number.end() if number.start() < start < number.end() else start
        stop = number.start() if number.start() < stop < number.end() else stop
    return f"{text[:start]}…{text[stop:]}" if stop - start > 1 else text


def _without_common_words(texts: list[str]) -> list[str]:
    """Cut the words with which all texts begin or end, but for the one next to what differs."""
    words = [re.findall(r"\W*\w+(?:[-.:]\d+)*|\W+", text) for text in texts]  # a date is one word
    for end in (slice(None), slice(None, None, -1)):
        turned = [own[end] for own in words]
        columns = enumerate(zip(*turned, strict=False))
        common = next((i for i, column in columns if len(set(column)) > 1), 0)
        if common > 1:
            words = [["…", *own[common - 1 :]][end] for own in turned]
    return ["".join(own) for own in words]


def interval_text(prob: Any) -> str:
    """Check ``ci_prob``, and return the name of its interval."""
    return f"{100 * checked_ci_prob(prob):g}% interval"


def date_ticks(axis: Any, zone: Any) -> None:
    """Put a few short dates on the axis of a small panel."""
    from matplotlib import dates

    locator = dates.AutoDateLocator(zone, minticks=2, maxticks=6)
    axis.set_major_locator(locator)
    # For ticks that are years, months, days, hours, minutes or seconds apart.
    day = "%d\n%b"
    formatter = dates.ConciseDateFormatter(
        locator,
        zone,
        formats=["%Y", "%b\n%Y", day, "%H:%M", "%H:%M", "%S.%f"],
        zero_formats=["", "%b\n%Y", day, day, "%H:%M", "%H:%M"],
        offset_formats=["", "", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
    )
    axis.set_major_formatter(formatter)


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
