"""How the samplers' inner loops are compiled.

None of them allocates, so none needs to count references to its arrays.
"""

from numba import njit

_BARE = {"error_model": "numpy", "_nrt": False}
_INNER = _BARE | {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

entry_point = njit(cache=True, nogil=True, **_BARE)
"""For a function that Python calls: cached on disk, and free of the GIL."""

kernel = njit(**_INNER)
"""For a function that only compiled code calls."""

reduction = njit(fastmath={"reassoc"}, **_INNER)
"""For a sum whose terms may be added in any order, which lets it be vectorised."""

view = njit(inline="always")
"""For a function that returns a slice, which only its caller's scope can keep valid."""
