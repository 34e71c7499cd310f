"""Derives independent random generators from a scenario's one seed."""

import zlib

import numpy as np


def generator(seed: int, purpose: str, run: int = 0) -> np.random.Generator:
    """Return the generator for one purpose, such as `requests`, in one run.

    Purposes share no random numbers, so a change of policy leaves the requests as they were.
    """
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), run))
    return np.random.Generator(np.random.SFC64(sequence))
