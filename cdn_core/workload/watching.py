"""How much of a content its viewers watch, under `traffic.watch`.

Every viewer starts at the beginning. With a mean share w, the part of the viewers who are still
there after the share x of the content is (1 − x)^(1/w − 1). So at 50% they leave evenly throughout,
below that most of them leave early, and at 100% nobody leaves.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def draw_watched(watch: float, sizes: Floats, rng: np.random.Generator) -> Floats:
    """Draw the bytes that one viewer of each of these contents watches. `watch` is below 1."""
    shares = 1 - rng.random(len(sizes)) ** (watch / (1 - watch))
    return np.minimum(np.maximum(np.round(shares * sizes), 1), sizes)


def still_watching(watch: float, shares: Floats) -> Floats:
    """Return the part of the viewers who get beyond each of these shares of a content."""
    return (1 - shares) ** (1 / watch - 1)


def watched_beyond(watch: float, shares: Floats) -> Floats:
    """Return the mean share of a content that a viewer watches beyond each of these shares."""
    return watch * (1 - shares) ** (1 / watch)
