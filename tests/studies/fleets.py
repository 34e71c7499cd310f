"""Small fleets, which settle in a few thousand requests."""

import numpy as np

import edgecdn

CLASSES = [
    {"name": "home", "count": 12, "storage": "30 MB", "streams": 2},
    {"name": "rack", "count": 2, "storage": "150 MB", "upload": "40 Mbit/s"},
]
SMALL = {"cluster.fleet": CLASSES, "catalog.contents": 1500, "catalog.size": "1 MB"}
SHORT = {"warmup": 300, "duration": 600, "runs": 4}


def fleet(overrides=None):
    return edgecdn.load_scenario("homes", SMALL | (overrides or {}))


def write_log(path, requests=12_000, contents=1500):
    """Popularity that moves on, with a fifth of the requests for a part of their content."""
    rng = np.random.default_rng(1)
    ids = (rng.zipf(1.2, requests) - np.arange(requests) // 200) % contents
    sent = rng.lognormal(13.5, 1, contents)[ids] * np.where(rng.random(requests) < 0.2, 0.3, 1)
    rows = zip(rng.exponential(1, requests).cumsum(), ids, sent, strict=True)
    path.write_text("time,url,bytes\n" + "".join(f"{t:.3f},/{c},{b:.0f}\n" for t, c, b in rows))
    return path
