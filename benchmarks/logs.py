"""Measures how fast a long access log is read, beside a plain Python loop.

Given the folder of another checkout, it instead compares the two on each of the common formats.
"""

import datetime
import functools
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import edgecdn
from benchmarks.harness import Scorecard, peak_bytes, timed

LINES = 10_000_000
CONTENTS = 200_000
LINE = re.compile(r'\S+ \S+ \S+ \[([^\]]+)\] "(\S+) (\S+) [^"]*" (\d{3}) (\d+|-)')
OTHER_FORMATS = {
    "CSV": ("time,url,status,bytes\n", "{t},{url},200,{size}"),
    "JSON lines": (
        "",
        '{{"time":"{at:%FT%TZ}","host":"cdn.example.com","method":"GET","uri":"{url}",'
        '"status":200,"bytes":{size},"agent":"Mozilla/5.0 (X11; Linux x86_64) Player/2.1"}}',
    ),
    "CloudFront": (
        "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status"
        " cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id"
        " x-host-header cs-protocol cs-bytes time-taken x-forwarded-for ssl-protocol ssl-cipher"
        " x-edge-response-result-type cs-protocol-version fle-status fle-encrypted-fields c-port"
        " time-to-first-byte x-edge-detailed-result-type sc-content-type sc-content-len"
        " sc-range-start sc-range-end\n",
        "{at:%F} {at:%T} AMS1-C1 {size} 192.0.2.1 GET d1.example.net {url} 200 - Player/2.1 - - Hit"
        " {t:056} cdn.example.com https 97 0.017 - TLSv1.3 TLS_AES_128_GCM_SHA256 Hit HTTP/2.0 - -"
        " 54298 0.017 Hit video/mp2t {size} - -".replace(" ", "\t"),
    ),
}
"""The header of each format, and the template of its lines."""


def write_log(path: Path, lines: int) -> None:
    """Write Combined Log Format at 200 requests a second, slightly out of order."""
    rng, weights = np.random.default_rng(1), np.arange(1, CONTENTS + 1) ** -0.8
    stamps = [
        time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(1_736_000_000 + second))
        for second in range(lines // 200 + 3)
    ]
    with path.open("w") as file:
        for start in range(0, lines, 100_000):
            seconds = np.arange(start, start + 100_000) // 200 + rng.integers(3, size=100_000)
            contents = rng.choice(CONTENTS, 100_000, p=weights / weights.sum())
            file.writelines(
                f'192.0.2.{c % 250} - - [{stamps[second]}] "GET /media/{c}/segment.ts HTTP/1.1" 200'
                f' {100_000 + c} "-" "Mozilla/5.0 (X11; Linux x86_64) Player/2.1"\n'
                for second, c in zip(seconds.tolist(), contents.tolist(), strict=True)
            )


def plain_loop(path: Path) -> list[tuple[float, int, int]]:
    """Read the log as a simple script would, with a cache for the timestamps."""

    @functools.lru_cache(64)
    def seconds(stamp: str) -> float:
        return datetime.datetime.strptime(stamp, "%d/%b/%Y:%H:%M:%S %z").timestamp()

    numbers: dict[str, int] = {}
    with path.open() as file:
        return sorted(
            (seconds(match[1]), numbers.setdefault(match[3], len(numbers)), int(match[5]))
            for match in map(LINE.match, file)
            if match and match[2] == "GET" and match[4][0] == "2"
        )


def write_other_formats(combined: Path) -> list[Path]:
    paths = [combined.with_name(name) for name in OTHER_FORMATS]
    for path, (head, template) in zip(paths, OTHER_FORMATS.values(), strict=True):
        with path.open("w") as file:
            file.write(head)
            for seconds, content, size in plain_loop(combined):
                at = datetime.datetime.fromtimestamp(seconds, datetime.UTC)
                url = f"/media/{content}/segment.ts"
                file.write(template.format(t=int(seconds), at=at, url=url, size=size) + "\n")
    return paths


def processor_seconds(checkout: Path, log: Path) -> float:
    code = (
        "import sys, time; from edgecdn import read_trace; began = time.process_time();"
        " read_trace(sys.argv[1]); print(time.process_time() - began)"
    )
    return float(subprocess.check_output([sys.executable, "-c", code, log], cwd=checkout))


def compare_with(other: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, Scorecard(f"Reading, beside {other}") as card:
        write_log(combined := Path(folder, "combined"), LINES // 10)
        for log in (combined, *write_other_formats(combined)):
            checkouts = Path(__file__).parents[1], other
            rounds = [[processor_seconds(each, log) for each in checkouts] for _ in range(5)]
            ours, theirs = np.min(rounds, axis=0)
            card.at_most(f"{log.name}: processor time / the other's", ours / theirs, 1.1)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Scorecard("Reading a log") as card:
        write_log(long := Path(folder, "long.log"), LINES)
        write_log(short := Path(folder, "short.log"), LINES // 10)
        brief = min(timed(lambda: edgecdn.read_trace(short)) for _ in range(3))
        seconds = timed(lambda: edgecdn.read_trace(long))
        baseline = 10 * min(timed(lambda: plain_loop(short)) for _ in range(2))
        card.note("lines a second, plain loop", f"{LINES / baseline:,.0f}")
        card.at_least("lines a second", LINES / seconds, 500_000)
        card.at_least("speed / the plain loop's", baseline / seconds, 1)
        card.at_most("time for a line / that in a tenth of the log", seconds / brief / 10, 1.5)
        peak = peak_bytes(f"import edgecdn; edgecdn.read_trace({str(long)!r})")
        card.at_most("peak bytes a request, Python included", peak / LINES, 100)


if __name__ == "__main__":
    compare_with(Path(sys.argv[1])) if sys.argv[1:] else main()
