"""Seeded random numbers for compiled code, from SplitMix64.

A generator is a record of the layout `state.GENERATOR`, which is one 64-bit word. The engine's own
generator is `st.rng`.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined
from cdn_core.engine.state import Record

Bits = Any

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)
_MULTIPLIER, _INCREMENT = 6364136223846793005, 1442695040888963407
_ONE_STEP = np.uint64(_MULTIPLIER), np.uint64(_INCREMENT)
_TWO_STEPS = np.uint64(_MULTIPLIER**2 % 2**64), np.uint64(_INCREMENT * (_MULTIPLIER + 1) % 2**64)


@inlined
def scramble(bits: Bits) -> Bits:
    """Hash 64 bits, with SplitMix64's mixing function."""
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return bits ^ (bits >> np.uint64(31))


@inlined
def draw(rng: Record) -> Bits:
    """Advance the generator, and return 64 random bits."""
    rng.state += _GOLDEN
    return scramble(rng.state)


@inlined
def nth_draw(seed: Bits, n: int) -> Bits:
    """Return draw number `n` from a seed. No draw depends on another, so a loop can be
    vectorised.
    """
    return scramble(seed + np.uint64(n) * _GOLDEN)


@inlined
def cheap_draw(bits: Bits) -> Bits:
    """Derive further bits by one step of Knuth's congruential generator. Only the upper 32 are
    random.
    """
    return bits * _ONE_STEP[0] + _ONE_STEP[1]


@inlined
def second_cheap_draw(bits: Bits) -> Bits:
    """Return `cheap_draw(cheap_draw(bits))` in the time of one step."""
    return bits * _TWO_STEPS[0] + _TWO_STEPS[1]


@inlined
def index_of(bits: Bits, count: int) -> Any:
    """Turn the upper 32 of these random bits into an index below `count`."""
    return np.int64(((bits >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32))


@inlined
def random_below(rng: Record, count: int) -> Any:
    return index_of(draw(rng), count)


@inlined
def uniform(rng: Record) -> Any:
    """Draw a number in [0, 1)."""
    return np.int64(draw(rng) >> np.uint64(11)) * 2.0**-53
