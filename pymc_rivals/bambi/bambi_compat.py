"""Bambi's undocumented names and conventions that we use, and how its releases differ in them."""

from contextlib import suppress
from typing import Any

import numpy as np

BAMBI_ROWS = "__obs__"
BAMBI_FACTOR_SUFFIX = "__factor_dim"
BAMBI_OFFSET_SUFFIX = "_offset"


def bambi_centring(model: Any) -> list[tuple[str, list[str], np.ndarray]]:
    """Return the intercept, slopes and means of each linear predictor that Bambi has centred."""
    found = []
    for built in model.backend.distributional_components.values():
        if (matrix := built.design_matrix_without_intercept) is not None:
            terms = [built.component.intercept_term, *built.component.common_terms.values()]
            intercept, *slopes = (term.alias or term.name for term in terms)
            found.append((intercept, slopes, matrix.mean(axis=0)))
    return found


def bambi_response(model: Any) -> Any:
    """Return the term of the response, whose place differs between releases of Bambi."""
    return getattr(model, "response_term", None) or model.response_component.term


def bambi_likelihood(model: Any, weighted: bool = False) -> Any:
    """Return the PyMC distribution of the response. A ``weighted`` one takes the weights first."""
    from bambi.backend.utils import get_distribution_from_likelihood, make_weighted_distribution

    plain = get_distribution_from_likelihood(model.family.likelihood)
    return make_weighted_distribution(plain) if weighted else plain


def bambi_misread_parameters(model: Any) -> dict[str, str]:
    """Map each parameter of a weighted response to the one that Bambi takes it for, if another.

    Bambi passes them by position, so a Gamma's ``mu`` and ``sigma`` become ``alpha`` and ``beta``.
    """
    from bambi.backend.utils import get_dist_args

    given = dict.fromkeys(model.family.likelihood.params, 0.5)
    with suppress(Exception):  # a family that needs more than numbers keeps its names
        given = model.family.transform_backend_kwargs(dict(given))
    slots = get_dist_args(bambi_likelihood(model))
    pairs = zip((name for name in slots if name in given), slots, strict=False)
    return {name: slot for name, slot in pairs if name != slot}


def bambi_inverse_link(model: Any, parameter: str) -> Any:
    """Return the PyTensor function that maps a linear predictor to that ``parameter``."""
    from bambi.backend.utils import get_linkinv

    return get_linkinv(model.family.link[parameter], model.backend.INVLINKS)
