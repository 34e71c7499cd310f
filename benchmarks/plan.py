"""Measures the time and the memory of `edgecdn plan` on a long log, and on a tenth of it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import Scorecard

LINES = 10_000_000
LINES_PER_CONTENT = 20
DAY = 86_400


def write_log(path: Path, lines: int) -> None:
    """Write two days of Combined Log Format, with evening peaks, Zipf 0.9 and sizes around 4 MB."""
    rng, contents = np.random.default_rng(1), lines // LINES_PER_CONTENT
    weights = np.arange(1, contents + 1) ** -0.9
    sizes = np.ceil(4e6 * rng.lognormal(-0.5, 1, contents)).astype(int).tolist()
    load = 1 + 0.6 * np.cos(2 * np.pi * (np.arange(2 * DAY) / DAY - 20 / 24))
    seconds = np.repeat(np.arange(2 * DAY), rng.multinomial(lines, load / load.sum()))
    stamps = [
        time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(1_736_726_400 + second))
        for second in range(2 * DAY)
    ]
    with path.open("w") as file:
        for part in np.array_split(seconds, 20):
            asked = rng.choice(contents, len(part), p=weights / weights.sum())
            file.writelines(
                f'192.0.2.{c % 250} - - [{stamps[second]}] "GET /media/{c}/segment.ts HTTP/1.1" 200'
                f' {sizes[c]} "-" "Mozilla/5.0 (X11; Linux x86_64) Player/2.1"\n'
                for second, c in zip(part.tolist(), asked.tolist(), strict=True)
            )


def measure(card: Scorecard, folder: Path, lines: int) -> tuple[float, float]:
    """Run the whole command on a log of this length, and return its seconds and its peak GB."""
    write_log(log := folder / "access.log", lines)
    options = "--price-per-gb", "0.02", "-o", folder / "plan.html", "--json"
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "edgecdn", "plan", log, *options], stdout=subprocess.PIPE
    ) as process:
        plan, usage = json.load(process.stdout), os.wait4(process.pid, 0)[2]
    seconds, peak = time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9
    busy = usage.ru_utime + usage.ru_stime
    card.note(f"{lines:,} lines", f"{seconds:.0f} s, {busy:.0f} s of processor, {peak:.2f} GB")
    fleet = ", ".join(f"{each['count']} {each['name']}" for each in plan["fleet"])
    card.note("  its plan", f"{fleet}; offload {plan['byte_offload']:.2%}")
    if sample := plan["sample"]:
        error = f"{100 * sample['byte_offload_error']:+.2f} points of offload"
        card.note("  its sample", f"{sample['requests']:,} requests, off by {error}")
    return seconds, peak


def main(lines: int) -> None:
    subprocess.run([sys.executable, "-m", "edgecdn.precompile"], check=True)
    with tempfile.TemporaryDirectory() as folder, Scorecard("Planning from a log") as card:
        brief, small = measure(card, Path(folder), lines // 10)
        seconds, peak = measure(card, Path(folder), lines)
        card.at_most("seconds", seconds, 60)
        card.at_most("peak GB", peak, 1.5)
        card.at_most("time / that for a tenth", seconds / brief, 10)
        card.at_most("memory / that for a tenth", peak / small, 10)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else LINES)
