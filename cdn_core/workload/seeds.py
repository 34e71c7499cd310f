"""Independent random streams from one seed."""

import zlib

import numpy as np


def generator(seed: int, purpose: str, run: int = 0) -> np.random.Generator:
    """Each purpose has its own stream, so a change of policy leaves the requests as they were."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), run))
    return np.random.Generator(np.random.SFC64(sequence))
