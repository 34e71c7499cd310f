"""Small made-up sites of the kinds that mislead a planner. Each has a log, and files for nginx."""

import base64
import functools
import hashlib
import os
import random
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

START, DAY = 1_767_225_600, 86_400
SECRET = "a secret for tests"
_FAR_AHEAD = 20 * 365 * DAY
"""Signatures last this long, so that they are still good when the log is replayed."""


class File(NamedTuple):
    path: str
    size: int
    version: int = 0

    @property
    def body(self):
        return _body(self)


class Request(NamedTuple):
    time: float
    url: str
    file: File
    part: range | None = None
    cache_status: str = "HIT"

    @property
    def body(self):
        return self.file.body[self.part.start : self.part.stop] if self.part else self.file.body


@dataclass
class Site:
    requests: list[Request]
    directives: str = ""

    def write_log(self, path):
        """Write what a CDN would log: ranges by their length alone, and its own cache status."""
        rows = (
            f"{START + at:.3f},{url},{206 if part else 200},{len(part or range(file.size))},{cache}"
            for at, url, file, part, cache in self.requests
        )
        path.write_text("\n".join(["time,url,status,bytes,cache_status", *rows, ""]))

    def days(self):
        """Yield each run of requests during which no file is replaced."""
        for version in sorted({each.file.version for each in self.requests}):
            yield [each for each in self.requests if each.file.version == version]


def publish(folder, files):
    """Put the files in place by renaming them. Each version has a date of its own in the past."""
    for file in files:
        (path := folder / "files" / file.path).parent.mkdir(parents=True, exist_ok=True)
        (new := folder / "new").write_bytes(file.body)
        os.utime(new, (time.time() - (100 - file.version) * DAY,) * 2)
        new.replace(path)


def signed_url(path, expires):
    digest = hashlib.md5(f"{expires}{path} {SECRET}".encode()).digest()
    return f"{path}?expires={expires}&sig={base64.urlsafe_b64encode(digest).decode().rstrip('=')}"


def signed(rng, size, count):
    films = _files(rng, "films/{}.mp4", count // 6, size)
    requests = [
        Request(at, signed_url(f"/{film.path}", START + int(at) + _FAR_AHEAD), film)
        for at, film in _visits(rng, count, films, 1.0)
    ]
    return Site(
        requests,
        f"""secure_link $arg_sig,$arg_expires;
        secure_link_md5 "$secure_link_expires$uri {SECRET}";
        if ($secure_link != "1") {{ return 403; }}""",
    )


def id_in_query(rng, size, count):
    downloads = _files(rng, "by-id/{}", count // 2, size)
    images = _files(rng, "images/{}.png", 20, size / 10)
    requests = [
        Request(at, f"/download.php?id={file.path.removeprefix('by-id/')}", file)
        for at, file in _visits(rng, count * 2 // 3, downloads, 0.9)
    ]
    requests += [
        Request(at, f"/{file.path}?v={rng.integers(10**6)}", file)
        for at, file in _visits(rng, count // 3, images, 1.0)
    ]
    return Site(sorted(requests), "location = /download.php { try_files /by-id/$arg_id =404; }")


def nightly(rng, size, count):
    """The origin gives no lifetime, as nginx does by default."""
    requests = []
    for at, (path, first_size, _) in _visits(
        rng, count, _files(rng, "nightly/{}.zip", count // 12, size), 0.9
    ):
        day = int(at // DAY)
        requests.append(Request(at, f"/{path}", File(path, first_size + 77 * day, day)))
    return Site(requests, "")


def dynamic(rng, size, count):
    """Only the log says that the exports are uncacheable. nginx sends them like any file."""
    files = _files(rng, "files/{}.bin", count // 12, size)
    exports = _files(rng, "account/export{}", 9, size)
    requests = [Request(at, f"/{f.path}", f) for at, f in _visits(rng, count // 2, files, 1.0)]
    requests += [
        Request(at, f"/{file.path}", file, cache_status="DYNAMIC")
        for at, file in _visits(rng, count // 2, exports, 0.0)
    ]
    return Site(sorted(requests))


def ranges(rng, size, count):
    """Each viewer reads five of a film's eight parts, from wherever it has sought to."""
    length = size // 2
    films = [File(f"films/{number}.mp4", 8 * length) for number in range(count // 15)]
    requests = []
    for at, film in _visits(rng, count // 5, films, 0.7):
        starts = (rng.integers(4) + np.arange(5)) * length
        requests += [
            Request(at + 64 * step, f"/{film.path}", film, range(start, start + length))
            for step, start in enumerate(starts.tolist())
        ]
    return Site(sorted(requests, key=lambda each: each.time))


def _files(rng, pattern, count, size):
    sizes = np.ceil(size * rng.lognormal(0, 0.6, count)).astype(int).tolist()
    return [File(pattern.format(number), each) for number, each in enumerate(sizes)]


def _visits(rng, count, files, zipf):
    """Return a week's visits, as pairs of a time and a file."""
    shares = np.arange(1, len(files) + 1) ** -zipf
    chosen = rng.choice(len(files), count, p=shares / shares.sum())
    times = np.sort(rng.uniform(0, 7 * DAY, count)).tolist()
    return [(at, files[number]) for at, number in zip(times, chosen, strict=True)]


@functools.lru_cache(maxsize=256)
def _body(file):
    return random.Random(repr(file)).randbytes(file.size)
