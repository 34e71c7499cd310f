"""The recursion that takes the mean-field chain from D replicas to D + 1.

It has a module of its own because the compiled code of both the model and the policies inlines it.
"""

from cdn_core.compiled.jit import inlined


@inlined
def with_one_more(unavailable: float, rate: float, replicas: int, theta: float) -> float:
    """Return π(0) with D + 1 replicas, given that π(0) with D `replicas` is `unavailable`.

    The recursion comes from summing the chain, and at θ = 0 it is Erlang B's. It is exact, and it
    stays within [0, 1], so it needs no logarithms.
    """
    more = replicas + 1
    result = unavailable * (rate + more * theta) / (more * (1 + theta) + rate * unavailable)
    return max(result, 1e-250)
