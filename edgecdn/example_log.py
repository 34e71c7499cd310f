"""`python -m edgecdn.example_log` prints a made-up access log, on which to try the commands.

The log has three days of requests for 800 videos, with evening peaks and a new hit each day. Its
viewers are in the three networks that are reserved for documentation. It is the same every time,
and the manual's examples show what it gives.
"""

import itertools
import math
import random
import time
from collections.abc import Iterator

_START = 1_736_726_400
"""Midnight UTC on Monday 13 January 2025, in Unix time."""
_DAY = 86_400
_VIDEOS = 800
_NETWORKS = {"192.0.2": 0.65, "198.51.100": 0.3, "203.0.113": 0.05}
"""The viewers' networks, each with its share of the requests."""


def lines() -> Iterator[str]:
    rng, viewers, now = random.Random(1), random.Random(2), 0.0
    videos = rng.sample(range(10_000), _VIDEOS)
    weights = list(itertools.accumulate(1 / rank for rank in range(1, _VIDEOS + 1)))
    while (now := now + rng.expovariate(0.4)) < 3 * _DAY:
        if rng.random() > 0.6 + 0.4 * math.cos(2 * math.pi * (now / 3600 - 20) / 24):
            continue
        (rank,) = rng.choices(range(_VIDEOS), cum_weights=weights)
        video, status = videos[rank - int(now // _DAY)], 404 if rng.random() < 0.01 else 200
        stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(_START + now))
        request = f"GET /videos/{video}.mp4 HTTP/1.1"
        (network,) = viewers.choices(list(_NETWORKS), list(_NETWORKS.values()))
        client = f"{network}.{viewers.randint(1, 254)}"
        yield f'{client} - - [{stamp}] "{request}" {status} {8_000_000 + video}'


if __name__ == "__main__":
    print("\n".join(lines()))
