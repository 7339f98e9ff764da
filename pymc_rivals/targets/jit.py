"""How the samplers' inner loops are compiled: cached on disk, and free of the GIL."""

from numba import njit

kernel = njit(cache=True, nogil=True, error_model="numpy", _nrt=False, forceinline=True)
"""For a function that allocates nothing, and so need not count references to its arrays."""

reduction = njit(
    cache=True, error_model="numpy", _nrt=False, forceinline=True, fastmath={"reassoc"}
)
"""For a sum whose terms may be added in any order, which lets it be vectorised."""

view = njit(inline="always")
"""For a function that returns a slice, which only its caller's scope can keep valid."""
