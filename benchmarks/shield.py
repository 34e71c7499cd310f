"""Compares what reaches the origin behind a cluster, and behind nginx's `proxy_cache`.

Both caches have 40 MB, and start empty in each case. nginx has `proxy_cache_lock`, stores errors,
serves stale responses and keeps its connections. Against the crawler it stores only what is asked
for twice. The measure is the access log of the origin, which is another nginx, from the moment at
which the hot contents are stored until they are hits again.

  flood     wrk asks for stored contents on thousands of connections, and follows no redirect.
  relay     The same on `/relay`, where the coordinator sends the bodies.
  herd      200 viewers at once ask for each of a 404, a 410, a 429 and a 503.
  crawler   A crawler reads three times the cache's size, while viewers ask for hot contents.
  failover  The leader is killed while a standby is there. nginx is killed and started again.

The cluster's requests and bytes must be at most 1.2 times nginx's, or within 10 requests of them.
Every body is checked, except for wrk's, beside which a viewer asks for the same contents.
"""

import argparse
import asyncio
import contextlib
import functools
import random
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import aiohttp
import uvloop

from benchmarks.harness import Scorecard
from benchmarks.shielding import (
    CACHE_BYTES,
    ERRORS,
    Cache,
    Origin,
    Traffic,
    logging_origin,
    nginx_cache,
    our_cache,
)
from cdn_core.web.open_file_limit import raise_file_limit

MOST_RATIO, SPARE_REQUESTS, RECOVERY_SECONDS = 1.2, 10, 10
HERD, VIEWERS = 200, 8
SMALL_BYTES, LARGE_BYTES = 20_000, 200_000
GIVE_UP_SECONDS = 60
WRK_SCRIPT = 'request = function() return wrk.format("GET", "/%s/hot/" .. math.random(0, %d)) end'


@dataclass
class Trial:
    """One case at one cache."""

    origin: Origin
    cache: Cache
    http: aiohttp.ClientSession
    hot: list[str]
    options: argparse.Namespace
    views: Counter[str] = field(default_factory=Counter)
    disturbed_until: float | None = None

    async def view(self, name: str, status: int = 200) -> str:
        """Ask as a viewer would, and count the outcome."""
        outcome = "failed"
        for url in self.cache.urls:
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                async with self.http.get(f"{url}/content/{name}") as response:
                    outcome = self._judge(response, await response.read(), name, status)
                break
        self.views[outcome] += 1
        return outcome

    async def until_all_are_hits(self) -> bool:
        deadline = time.monotonic() + GIVE_UP_SECONDS
        while time.monotonic() < deadline:
            if {await self.view(name) for name in self.hot} == {"hit"}:
                return True
            await asyncio.sleep(0.1)
        return False

    @contextlib.asynccontextmanager
    async def viewers(self, count: int) -> AsyncIterator[None]:
        """Meanwhile, these viewers ask for one hot content after another."""

        async def keep_viewing(choices: random.Random) -> None:
            while True:
                await self.view(choices.choice(self.hot))
                await asyncio.sleep(0.02)

        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(keep_viewing(random.Random(n))) for n in range(count)]
            yield
            for task in tasks:
                task.cancel()

    def _judge(self, response: aiohttp.ClientResponse, body: bytes, name: str, status: int) -> str:
        if response.status != status:
            return (
                "shed" if response.status == 503 and "retry-after" in response.headers else "wrong"
            )
        if body != (self.origin.bodies[name] if status == 200 else b"error %d" % status):
            return "wrong"
        is_hit = response.headers.get("cache-status", "").startswith(self.cache.hit_status)
        return "hit" if is_hit else "miss"


async def flood(trial: Trial, route: str = "content") -> None:
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        print(WRK_SCRIPT % (route, len(trial.hot) - 1), file=script, flush=True)
        load = "-t1", f"-c{trial.options.connections}", f"-d{trial.options.seconds}"
        async with trial.viewers(1):
            wrk = await asyncio.create_subprocess_exec(
                "wrk", *load, "-s", script.name, trial.cache.urls[0], stdout=asyncio.subprocess.PIPE
            )
            report = (await wrk.communicate())[0].decode()
            trial.disturbed_until = time.monotonic()
    assert wrk.returncode == 0, report
    trial.views["by wrk"] = int(report.partition(" requests in")[0].split()[-1])


async def herd(trial: Trial) -> None:
    for status in ERRORS:
        await asyncio.gather(*(trial.view(f"error/{status}", status) for _ in range(HERD)))


async def crawler(trial: Trial) -> None:
    """Each crawled content is followed by a view of a hot one."""
    choices = random.Random(1)
    for lap in range(3):
        for name in trial.origin.publish(f"cold-{lap}", CACHE_BYTES // LARGE_BYTES, LARGE_BYTES):
            await trial.view(name)
            await trial.view(choices.choice(trial.hot))
        await asyncio.to_thread(trial.cache.trim)
    for name in trial.hot:
        await trial.view(name)


async def failover(trial: Trial) -> None:
    async with trial.viewers(VIEWERS):
        await asyncio.sleep(1)
        trial.disturbed_until = time.monotonic()
        await asyncio.to_thread(trial.cache.crash)
        await trial.until_all_are_hits()


class Case(NamedTuple):
    title: str
    play: Callable[[Trial], Awaitable[None]]
    hot_contents: int = 100
    size: int = SMALL_BYTES
    parts: tuple[tuple[str, str], ...] = ()
    """The parts of the traffic that must also meet the target alone: a title, and a prefix."""
    may_fail_views: bool = False
    directives: str = ""
    """What nginx is given for this case alone."""


CASES = {
    "flood": Case("A flood of redirects that nobody follows", flood),
    "relay": Case("A flood on /relay", lambda trial: flood(trial, "relay")),
    "herd": Case("A herd on each of four errors", herd, 0, len("error 404")),
    "crawler": Case(
        "A crawler",
        crawler,
        135,
        LARGE_BYTES,
        (("for hot contents", "hot/"),),
        directives="proxy_cache_min_uses 2;",
    ),
    # Killing a process cuts off the responses that it is sending.
    "failover": Case("A failover", failover, may_fail_views=True),
}


class Result(NamedTuple):
    traffic: dict[str, Traffic]
    views: Counter[str]
    recovery_seconds: float | None


async def measure(case: Case, origin: Origin, cache: Cache, options: argparse.Namespace) -> Result:
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        timeout=aiohttp.ClientTimeout(total=30),
        requote_redirect_url=False,
    ) as http:
        trial = Trial(
            origin, cache, http, origin.publish("hot", case.hot_contents, case.size), options
        )
        assert not trial.hot or await trial.until_all_are_hits(), "some contents were never stored"
        assert not trial.views["wrong"], "a body was wrong"
        trial.views.clear()
        origin.forget_traffic()
        await case.play(trial)
        recovery = None
        if trial.disturbed_until is not None:
            await trial.until_all_are_hits()
            recovery = time.monotonic() - trial.disturbed_until
        await asyncio.sleep(1)  # Copies that have been ordered may yet reach the origin.
    parts = ("in all", ""), *case.parts
    return Result({title: origin.traffic(prefix) for title, prefix in parts}, trial.views, recovery)


def report(card: Scorecard, case: Case, ours: Result, rival: Result) -> None:
    card.note(case.title, "")
    for name, result in (("the cluster", ours), ("nginx", rival)):
        views = ", ".join(f"{count:,} {outcome}" for outcome, count in result.views.most_common())
        card.note(f"  views at {name}", views)
    for part, (requests, size) in ours.traffic.items():
        theirs = rival.traffic[part]
        for unit, own, other, spare in (
            ("requests", requests, theirs.requests, SPARE_REQUESTS),
            ("bytes", size, theirs.bytes, SPARE_REQUESTS * case.size),
        ):
            most = max(int(MOST_RATIO * other), other + spare)
            target = f"nginx {other:,}, so at most {most:,}"
            card.check(f"  origin {unit} {part}", f"{own:,}", own <= most, target)
    card.at_most("  wrong responses, from either", ours.views["wrong"] + rival.views["wrong"], 0)
    if not case.may_fail_views:
        card.at_most("  views that got no answer", ours.views["failed"], 0)
    if ours.recovery_seconds is not None:
        card.at_most("  seconds until all are hits again", ours.recovery_seconds, RECOVERY_SECONDS)


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--connections", type=int, default=3000, help="of a flood")
    parser.add_argument("--seconds", type=int, default=10, help="the length of a flood")
    options = parser.parse_args()
    raise_file_limit()
    with Scorecard("What reaches the origin, beside nginx's proxy_cache") as card:
        for case in map(CASES.__getitem__, options.cases):
            results = []
            for start_cache in (
                our_cache,
                functools.partial(nginx_cache, directives=case.directives),
            ):
                with logging_origin() as origin, start_cache(origin) as cache:
                    results.append(uvloop.run(measure(case, origin, cache, options)))
            report(card, case, *results)


if __name__ == "__main__":
    main()
