"""Made-up logs and classes of servers for plans."""

import numpy as np

START = 1_736_726_400 + 7 * 3600 + 130
"""Not on a five-minute mark."""


def write_log(path, seed=1, requests=3000, contents=300, zipf=0.9, size=20e6, hours=6, spread=0.7):
    """One wave of traffic, with lognormal sizes. Returns the rows as (time, content, bytes)."""
    rng = np.random.default_rng(seed)
    phases = np.sort(rng.beta(2, 2, requests))
    times = START + ((phases - phases[0]) * hours * 3600).astype(int)
    weights = np.arange(1, contents + 1) ** -zipf
    asked = rng.choice(contents, requests, p=weights / weights.sum())
    sizes = np.ceil(size * rng.lognormal(-(spread**2) / 2, spread, contents)).astype(int)
    rows = list(zip(times.tolist(), asked.tolist(), sizes[asked].tolist(), strict=True))
    path.write_text("time,url,bytes\n" + "".join(f"{t},/v/{c},{b}\n" for t, c, b in rows))
    return rows


def server(name, storage, streams, price):
    return {"name": name, "count": 1, "storage": storage, "streams": streams, "price": price}


BOX = server("box", "300 MB", 2, 10)
DISK = server("disk", "2 GB", 1, 22)
PIPE = server("pipe", "200 MB", 8, 16)


def server_options(*classes):
    """As the arguments of `plan`."""
    return {"overrides": {"cluster.fleet": list(classes)}}
