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


def write_zoned_log(path, shares, **shape):
    """The same, with viewers in one network for each share. Returns the networks as zones."""
    rows = write_log(path, **shape)
    drawn = np.random.default_rng(0).choice(len(shares), len(rows), p=shares / np.sum(shares))
    lines = (f"{t},/v/{c},{b},10.{z}.7.7\n" for (t, c, b), z in zip(rows, drawn, strict=True))
    path.write_text("time,url,bytes,client_ip\n" + "".join(lines))
    return [{"name": f"z{z}", "networks": [f"10.{z}.0.0/16"]} for z in range(len(shares))]


def server(name, storage, streams, price):
    return {"name": name, "count": 1, "storage": storage, "streams": streams, "price": price}


BOX = server("box", "300 MB", 2, 10)
DISK = server("disk", "2 GB", 1, 22)
PIPE = server("pipe", "200 MB", 8, 16)


def server_options(*classes, **cluster):
    """As the arguments of `plan`."""
    keys = {"fleet": list(classes), **cluster}
    return {"overrides": {f"cluster.{key}": value for key, value in keys.items()}}
