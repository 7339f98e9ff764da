"""How a `Fit` shows itself, in a terminal and in a notebook."""

from __future__ import annotations

import html

import numpy as np
import pandas as pd

from .record import Record
from .summary import key_text

_FORMATS = {
    "draws": "{:,}",
    "error": "{:.2g}",
    "worst": "{}",
    "ess_bulk": "{:,.0f}",
    "r_hat": "{:.3f}",
    "divergences": "{:,}",
    "status": "{}",
}


def as_text(record: Record) -> str:
    caption, table = _largest_errors(record, 5)
    return "\n".join([*_headline(record), caption, table.to_string()])


def as_html(record: Record) -> str:
    caption, table = _largest_errors(record, 10)
    title, *lines = map(html.escape, _headline(record))
    # These classes tell MathJax 2 and 3 to leave dollar signs in keys alone.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{title}</b><br>{"<br>".join(lines)}</p>'
        f"<p>{caption}</p>{table.to_html(border=0)}</div>"
    )


def _headline(record: Record) -> list[str]:
    table, settings = record.summary, record.settings
    counts = ", ".join(f"{n} {status}" for status, n in table["status"].value_counts().items())
    draws = table["draws"][table["status"] != "failed"]
    lines = [f"Fit of {len(table)} target{'s' * (len(table) != 1)}: {counts}"]
    if len(draws):
        lines.append(
            f"Draws: {settings['chains']} x {draws.mean():,.0f} on average, "
            f"from {draws.min():,} to {draws.max():,}"
        )
    stopped = f", stopped by {record.stopped_by}" if record.stopped_by else ""
    return [
        *lines,
        f"Loss: {record.loss:.3g} ({settings['loss']}, {settings['criterion']}){stopped}",
    ]


def _largest_errors(record: Record, most: int) -> tuple[str, pd.DataFrame]:
    table = record.summary
    order = np.argsort(-table["error"].fillna(np.inf).to_numpy(), kind="stable")[:most]
    cells = {
        name: [form.format(x) for x in table[name].iloc[order]] for name, form in _FORMATS.items()
    }
    caption = "Largest errors first:" if len(table) <= most else f"The {most} largest errors:"
    return caption, pd.DataFrame(cells, index=[key_text(record.keys[t]) for t in order])
