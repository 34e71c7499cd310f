"""Reading a long access log, beside a plain Python loop."""

import datetime
import functools
import re
import tempfile
import time
from pathlib import Path

import numpy as np

import edgecdn
from benchmarks.harness import Scorecard, peak_bytes, timed

LINES = 10_000_000
CONTENTS = 200_000
LINE = re.compile(r'\S+ \S+ \S+ \[([^\]]+)\] "(\S+) (\S+) [^"]*" (\d{3}) (\d+|-)')


def write_log(path: Path, lines: int) -> None:
    """Combined Log Format at 200 requests a second, a little out of order."""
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
    """What one would write by hand, with the usual cache for timestamps."""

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
    main()
