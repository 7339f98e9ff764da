"""``initvals=fit``: pick each chain's start from an earlier fit, and match it to the new labels."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence

import numpy as np

from ...results.estimates import draws_of
from ...results.fit import Fit
from ...results.labelling import dims_of, label_texts
from ...results.plain_groups import Group
from ...run.options import EarlierStart, Rival
from ...samplers.protocol import POSTERIOR, USUAL_ACCEPT, Layout


class EarlierFit:
    """The fit that the user passed as ``initvals``, for a run of that many ``chains``."""

    def __init__(self, fit: Fit, chains: int) -> None:
        self._entries, self._chains = fit._current().entries, chains

    def start_of(self, key: Hashable, layout: Layout) -> EarlierStart | None:
        """Return where the target's chains start, or None if the fit has nothing for it."""
        entry = self._entries.get(key)
        if not (posterior := entry and draws_of(entry, POSTERIOR)):
            return None
        arrays = posterior.arrays
        names = [n for n in layout.free if n in arrays and arrays[n].dtype.kind in "biuf"]
        if not names:
            return None
        old_chains, length = arrays[names[0]].shape[:2]
        picked = _one_draw_each(old_chains, length, self._chains)
        values = {n: _relabelled(arrays[n][picked], n, posterior, layout) for n in names}
        points = [{name: x[chain] for name, x in values.items()} for chain in range(self._chains)]
        accept = posterior.attrs.get("target_accept", USUAL_ACCEPT)
        return EarlierStart(points, None if accept == USUAL_ACCEPT else float(accept))

    def warn_if_unused(self, rivals: Sequence[Rival]) -> None:
        if not any(rival.earlier for rival in rivals):
            warnings.warn(
                "initvals is a Fit, but all targets start as usual. Only a PyMC or Bambi model "
                "starts from it, if it has draws of the model's free variables under the same "
                f"key. Its keys begin {list(self._entries)[:5]}, and the targets' "
                f"{[rival.key for rival in rivals[:5]]}.",
                stacklevel=6,
            )


def _one_draw_each(old_chains: int, length: int, chains: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the chain and the draw from which each new chain starts.

    Each goes on from the end of an old chain. Any that must share one take draws far apart in it.
    """
    turn, chain = np.divmod(np.arange(chains), old_chains)
    return chain, length - 1 - turn * length // (turn.max() + 1)


def _relabelled(values: np.ndarray, name: str, old: Group, new: Layout) -> np.ndarray:
    """Put (chain, ...) values in the order of the new dims and labels. A new label gets NaN.

    An axis stays as it is if the new model has no labels for it, or if labels are repeated.
    """
    values, old_dims = values.astype(float), old.fitting_dims()[0][name]
    new_dims = dims_of(name, len(old_dims), new.dims)
    if sorted(new_dims) == sorted(old_dims):
        values = values.transpose(0, *(1 + old_dims.index(dim) for dim in new_dims))
        old_dims = new_dims
    for axis, (old_dim, new_dim) in enumerate(zip(old_dims, new_dims, strict=True), 1):
        if new_dim not in new.coords:
            continue
        length = values.shape[axis]
        labels = label_texts(old.coords.get(old_dim, range(length)))
        if len(places := {label: at for at, label in enumerate(labels)}) == length:
            unknown = np.full((*values.shape[:axis], 1, *values.shape[axis + 1 :]), np.nan)
            wanted = [places.get(label, length) for label in label_texts(new.coords[new_dim])]
            values = np.concatenate([values, unknown], axis).take(np.array(wanted, int), axis)
    return values
