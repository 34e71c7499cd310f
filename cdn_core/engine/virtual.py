"""Virtual losses: events at a rate proportional to the loss rate, but far more frequent."""

from typing import Any

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.chance import uniform
from cdn_core.engine.holders import available_of
from cdn_core.engine.queue import random_available
from cdn_core.engine.state import NOBODY, State

_TESTS_PER_SURVEY = 64
_SMOOTHING = 0.02


@inlined
def live_theta(st: State) -> Any:
    """θ = B/(m − B) · (d − 1)/d for B busy servers, with at least one counted as idle."""
    slots, tally = st.stored.shape[1], st.tally
    return tally.busy * (slots - 1) / (max(tally.servers - tally.busy, 1) * slots)


@inlined
def surplus_of(st: State, c: int) -> Any:
    """D_c − λ_c, with λ_c estimated by the requests for `c` now being served."""
    return st.contents[c].replicas - st.contents[c].in_service


@inlined
def z_star(surplus: float, theta: float) -> float:
    """z* = (D_c − λ_c)/θ, which is derived for θ ≥ 1. Below that, Z_c ≤ D_c − λ_c is the bound."""
    return surplus / max(theta, 1.0)


@inlined
def probability(st: State, c: int, cutoff: float) -> float:
    """p_c(Z_c) = min z* / z*_c · 1[Z_c ≤ z*_c] · Π_{i=1..Z_c} (λ_c + iθ)/(D_c − i + 1).

    The denominators are taken in reverse. That puts every factor in [0, 1], so the product can
    stop, and return 0, once it is at most `cutoff`. At Z_c = 0 the loss is a real one.
    """
    content, available = st.contents[c], available_of(st, c)
    surplus, theta = surplus_of(st, c), live_theta(st)
    if available == 0 or available > z_star(surplus, theta):
        return 0.0
    least = st.tally.least_surplus
    product: float = min(least / surplus, 1.0) if least > 0 else 1.0
    busy_holders = content.replicas - available
    for i in range(1, available + 1):
        product *= (content.in_service + i * theta) / (busy_holders + i)
        if product <= cutoff:
            return 0.0
    return product


@inlined
def draws_virtual_loss(st: State, c: int) -> bool:
    st.tally.virtual_tests += 1
    if st.tally.virtual_tests % _TESTS_PER_SURVEY == 1:
        _survey(st)
    return probability(st, c, uniform(st.tally)) > 0


@outlined
def _survey(st: State) -> None:
    """Update the estimate of min z*, as a surplus, because θ cancels in min z* / z*_c.

    One random content competes for a place among the scarcest, and their mean is smoothed.
    Contents without a surplus are left out: one of them would switch virtual losses off for all.
    """
    candidate = random_available(st)
    total, count, roomiest, largest = 0.0, 0, 0, 0.0
    for i in range(len(st.scarcest)):
        c = st.scarcest[i]
        if c == candidate:
            candidate = NOBODY
        surplus = float(surplus_of(st, c)) if c != NOBODY else 0.0
        if surplus > 0:
            total, count = total + surplus, count + 1
        else:
            surplus = float(len(st.servers) + 1)
        if surplus > largest:
            roomiest, largest = i, surplus
    if candidate != NOBODY and surplus_of(st, candidate) < largest:
        st.scarcest[roomiest] = candidate
    if count > 0:
        weight = _SMOOTHING if st.tally.least_surplus > 0 else 1.0
        st.tally.least_surplus += weight * (total / count - st.tally.least_surplus)
