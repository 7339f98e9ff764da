"""Bambi's undocumented names and conventions that we use, and how its releases differ in them."""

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


def bambi_inverse_link(model: Any, parameter: str) -> Any:
    """Return the PyTensor function that maps a linear predictor to that ``parameter``."""
    from bambi.backend.utils import get_linkinv

    return get_linkinv(model.family.link[parameter], model.backend.INVLINKS)


def bambi_predicts_latent(model: Any) -> bool:
    """Tell whether Bambi's ``predict`` draws from another distribution than the observed one."""
    term = bambi_response(model)
    return term.is_censored or term.is_truncated or term.is_weighted
