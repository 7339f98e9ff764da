"""Warm up again the chains of a checkpoint that an earlier release began, from where they stand.

Their draws stay. The new warm-up gives the chains all that today's samplers need, and is the place
where those look for other modes.
"""

from __future__ import annotations

from ..samplers.protocol import DrawRequest, Span, Warmup
from ..storage.trace import Trace

_ATTEMPT = 1 << 20
"""The last number of the chains' seeds, which in a pilot counts its few tries."""


def renewal(trace: Trace, usual: DrawRequest, places: tuple[bytes, ...]) -> DrawRequest:
    """Return the request that warms a trace's chains up at their ``places``.

    ``usual`` is the pilot that the target would get in a new run. The request also makes one
    stored draw, so that a checkpoint keeps the new states as it keeps any others.
    """
    warmups: list[Warmup] = []
    accept, stride = trace.tuning.target_accept, trace.tuning.stride
    for warmup in usual.states:
        entropy, key = warmup.stream
        has_diverged = accept != warmup.target_accept  # as the old pilot raised it
        warmups.append(
            warmup._replace(
                stream=(entropy, (*key[:-1], _ATTEMPT)),
                target_accept=accept,
                thorough=warmup.thorough or has_diverged,
                lead=warmups[0] if warmups else None,
                places=places,
                shortcuts=False,  # as there is no pilot that could show them to be unsafe
            )
        )
    span = Span(trace.length, trace.length + stride, stride)
    return DrawRequest(usual.routine, warmups, span)
