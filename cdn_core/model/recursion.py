"""The step of the mean-field chain from D replicas to D + 1, which compiled code shares."""

from cdn_core.compiled.jit import inlined


@inlined
def with_one_more(unavailable: float, rate: float, replicas: int, theta: float) -> float:
    """π(0) with D + 1 replicas, from π(0) with D.

    Summing the chain gives this recursion, which is Erlang B's at θ = 0. It is exact, and since it
    stays in [0, 1] it needs no logarithms.
    """
    more = replicas + 1
    result = unavailable * (rate + more * theta) / (more * (1 + theta) + rate * unavailable)
    return max(result, 1e-250)
