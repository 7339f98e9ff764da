"""How a `Fit` shows itself, in a terminal and in a notebook."""

from __future__ import annotations

import html

import numpy as np
import pandas as pd

from .derived import derived_lines
from .flags import is_flagged, marked_status, retry_line, status_with_causes
from .labelling import key_text
from .record import Record

_FORMATS = {
    "draws": "{:,}",
    "error": "{:.2g}",
    "worst": "{}",
    "ess_bulk": "{:,.0f}",
    "ess_tail": "{:,.0f}",
    "r_hat": "{:#.4g}",
    "divergences": "{:,}",
    "modes": "{}",
}
_GRAVITY = {"failed": 3, "stalled": 2, "unconverged": 1}
_EMPTY = "Fit of 0 targets"


def as_text(record: Record) -> str:
    if not record.keys:
        return _EMPTY
    if lines := derived_lines(record):
        return "\n".join(lines)
    caption, table = _to_look_at(record, 5)
    lines = [*_headline(record), caption, table.to_string(), retry_line(record.summary)]
    return "\n".join(filter(None, lines))


def as_html(record: Record) -> str:
    if not record.keys:
        return _EMPTY
    if derived_lines(record):
        return f"<pre>{html.escape(as_text(record))}</pre>"
    caption, table = _to_look_at(record, 10)
    words, colon, code = map(html.escape, retry_line(record.summary).partition(": "))
    retry = f"<p>{words}{colon}<code>{code}</code></p>" if code else ""
    title, *lines = map(html.escape, _headline(record))
    # These classes tell MathJax 2 and 3 to leave dollar signs in keys alone.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{title}</b><br>{"<br>".join(lines)}</p>'
        f"<p>{caption}</p>{table.to_html(border=0)}{retry}</div>"
    )


def _headline(record: Record) -> list[str]:
    table, settings = record.summary, record.settings
    states = marked_status(table, "with divergences").value_counts()
    counts = ", ".join(f"{n} {state}" for state, n in states.items())
    draws = table["draws"][table["status"] != "failed"]
    lines = [f"Fit of {len(table)} target{'s' * (len(table) != 1)}: {counts}"]
    if len(draws):
        mean = f"{draws.mean():,.0f}"
        mean = f"{settings['chains']} x {mean}" if settings["chains"] else f"{mean} a chain"
        lines.append(f"Draws: {mean} on average, from {draws.min():,} to {draws.max():,}")
    if compilations := table["structure"][table["structure"] >= 0].nunique():
        lines.append(f"Compilations: {compilations}")
    loss = "none, as runs that differ in loss or criterion were merged"
    if settings["loss"] and settings["criterion"]:
        kind = settings["loss"]
        kind = kind if isinstance(kind, str) else f"power {kind:g}"
        loss = f"{record.loss:.3g} ({kind}, {settings['criterion']})"
    stopped = f", stopped by {record.stopped_by}" if record.stopped_by else ""
    return [*lines, f"Loss: {loss}{stopped}"]


def _to_look_at(record: Record, most: int) -> tuple[str, pd.DataFrame]:
    """Return a caption and the targets in trouble, gravest first. "max" levels their errors."""
    table = record.summary
    gravity = table["status"].map(_GRAVITY).fillna(0).to_numpy()
    divergent = (table["divergences"] / table["draws"].clip(lower=1)).to_numpy()
    ess = np.fmin(table["ess_bulk"], table["ess_tail"]).fillna(np.inf)
    order = np.lexsort((ess, -divergent, -gravity))
    troubled = int(is_flagged(table).sum())
    if len(table) <= most:
        caption = "Those that need attention first:" if troubled else "None needs attention:"
    elif troubled > most:
        caption = f"{troubled} need attention, these {most} most:"
    elif troubled:
        caption, most = f"{troubled} need{'s' * (troubled == 1)} attention:", troubled
    else:
        caption = f"None needs attention. The {most} with the lowest ESS:"
    order = order[:most]
    cells = {
        name: [form.format(x) for x in table[name].iloc[order]] for name, form in _FORMATS.items()
    }
    cells["status"] = [
        status_with_causes(table.iloc[t], record.origins[record.keys[t]].settings.get("chains"))
        for t in order
    ]
    return caption, pd.DataFrame(cells, index=[key_text(record.keys[t]) for t in order])
