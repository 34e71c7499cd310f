"""The viewers, who follow redirects as real clients do, and judge the bytes that they get."""

import asyncio
import itertools
from dataclasses import dataclass, field

from cdn_core.http_caching.conditions import content_range
from cdn_core.protocol.tickets import ticket_in
from cdn_core.protocol.urls import CONTENT, ONWARD, RELAY
from cdn_core.web.client import NETWORK_ERRORS
from tests.schedules.coordinator_machine import TICKET_SECONDS
from tests.schedules.data_center_model import Files, generation_of
from tests.schedules.network import TIMEOUTS, Answer, Client, Network, Pause
from tests.schedules.world import EXCLUSIVE_EDGE, INSIDER, OUTSIDER

_PATIENCE_SECONDS = 6
_RETRY_SECONDS = 0.1
"""By then the leader has heard that the origin has lost a version."""
_MOST_URLS = 3
"""A viewer is sent from the coordinator to a holder, and from there onwards at most once."""
_RANGES = "10-", "10-", "10-29", "20-109", "-20", "-70"
"""Even the smallest content has enough bytes in each of these to tell its generation."""


@dataclass(frozen=True)
class Habits:
    """How a viewer behaves. By default it is prompt, and reads one whole content."""

    is_relayed: bool = False
    range: str = ""
    """What follows `bytes=` in its Range, if it sends one."""
    seconds_per_hop: float = 0.0
    pause: Pause | None = None
    ignores_redirect: bool = False
    leaves_early: bool = False
    reuses_url: bool = False
    """It asks again at the URL that has served it, as a player does for a later range."""


@dataclass
class Visit:
    """One request of a viewer, with all its redirects."""

    number: int
    name: str
    habits: Habits
    oldest_allowed: int
    """The first generation that no purge had covered when the request was made."""
    amnesties: int
    must_succeed: bool
    address: str = ""
    urls: list[str] = field(default_factory=list)
    body: bytes = b""
    size: int = 0
    """The size of the whole content, as the response states it."""
    is_complete: bool = False


class Viewers:
    def __init__(self, network: Network, files: Files, has_zones: bool) -> None:
        self._has_zones = has_zones
        self.process, self.under_way = network.world.spawn("viewer"), 0
        self._world, self._files, self._numbers = network.world, files, itertools.count(1)
        self._client, self._cut_short = Client(network, self.process), set[str]()

    def draw_habits(self) -> Habits:
        random = self._world.random
        seconds = random.choice((0.1, 0.5, 0.5, 0.8, 1.2 * TIMEOUTS.idle_seconds))
        pause = Pause(random.choice((0, 0, 1)), seconds)
        return Habits(
            is_relayed=random.random() < 0.1,
            range=self._draw_range(0.2),
            seconds_per_hop=random.uniform(0.5, 1.5) * TICKET_SECONDS * (random.random() < 0.1),
            pause=pause if random.random() < 0.15 else None,
            ignores_redirect=self._world.happens(0.05),
            leaves_early=self._world.happens(0.05),
            reuses_url=random.random() < (0.5 if self._has_zones else 0.1),
        )

    def view(self, name: str, coordinator: str, habits: Habits) -> Visit:
        route = RELAY if habits.is_relayed else CONTENT
        return self.ask(name, f"http://{coordinator}{route}{name}", habits)

    def ask(self, name: str, url: str, habits: Habits) -> Visit:
        """Begin a request at this URL. The visit that is returned is filled in as time passes."""
        world, oldest = self._world, self._world.purged.get(name, 0)
        visit = Visit(next(self._numbers), name, habits, oldest, world.amnesties, world.is_settled)
        if self._has_zones:  # A URL that is used again may thus have gone to another zone.
            visit.address = world.random.choice((INSIDER, OUTSIDER))
        self.under_way += 1
        self.process.start(self._run(visit, url))
        return visit

    async def _run(self, visit: Visit, url: str) -> None:
        world, habits = self._world, visit.habits
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                outcome = await self._follow(visit, url)
        except NETWORK_ERRORS as error:
            outcome = f"fails with {error!r}"
        finally:
            self.under_way -= 1
        world.note("%d %s", visit.number, outcome)
        world.reached["whole bodies" if visit.is_complete else "failed visits"] += 1
        if visit.must_succeed and not visit.is_complete:
            if self._may_be_cut_short(visit):
                self._cut_short.add(visit.name)
                self.under_way += 1
                await asyncio.sleep(_RETRY_SECONDS)
                self.under_way -= 1
                self.ask(visit.name, url, habits)
            else:
                world.fail("content", f"in a settled cluster, a viewer of {visit.name} {outcome}")
        if visit.is_complete:
            world.reached["relayed bodies"] += habits.is_relayed
            world.reached["bodies for late viewers"] += habits.seconds_per_hop > TICKET_SECONDS
            world.reached["redirects onwards"] += visit.urls[-1].endswith(ONWARD)
            world.reached["bodies at a reused URL"] += "ticket=" in url
            if habits.reuses_url and world.is_stormy:
                self.ask(visit.name, visit.urls[-1], Habits(range=self._draw_range(0.5)))

    def _may_be_cut_short(self, visit: Visit) -> bool:
        """Whether this is the first viewer to miss a slice of a version that is gone."""
        is_cut = visit.size > self._files.slice_size > 0
        is_outdated = not self._files.bodies[visit.name][-1].startswith(visit.body)
        return is_cut and is_outdated and visit.name not in self._cut_short

    def _draw_range(self, chance: float) -> str:
        random = self._world.random
        return random.choice(_RANGES) if random.random() < chance else ""

    async def _follow(self, visit: Visit, url: str) -> str:
        """Follow the redirects and read the body. Return the outcome in words, for the trace."""
        world, habits = self._world, visit.habits
        fields = [("range", f"bytes={habits.range}")] if habits.range else []
        while True:
            world.note("%d asks %s", visit.number, url)
            if url in visit.urls:
                world.fail("redirects", f"a viewer sees {url} twice")
            elif len(visit.urls) == _MOST_URLS:
                world.fail("redirects", f"a viewer is redirected {_MOST_URLS} times")
            visit.urls.append(url)
            options = {"pause": habits.pause, "source": visit.address}
            async with await self._client.request("GET", url, fields, **options) as answer:
                if visit.address and url.startswith(f"http://{EXCLUSIVE_EDGE}/"):
                    self._judge_exclusion(visit, answer)
                if answer.status in (200, 206):
                    return await self._read(visit, answer)
                if answer.status != 307:
                    return f"gets a {answer.status}: {(await answer.text()).strip()}"
            url = answer.headers["location"]
            if visit.oldest_allowed and "ticket=" in url:
                # The gateway may hide a route to old bytes, by sending what the origin has now.
                self._judge_age(visit, generation_of(ticket_in(url).version))
            if habits.ignores_redirect:
                return "ignores its redirect"
            await asyncio.sleep(habits.seconds_per_hop)

    async def _read(self, visit: Visit, answer: Answer) -> str:
        stated = content_range(list(answer.headers.items()))
        start, _, size = stated or (0, 0, answer.content_length)
        visit.size, wanted = size, range(size)[_as_slice(visit.habits.range if stated else "0-")]
        while piece := await answer.read(size):
            visit.body += piece
            self._judge(visit, start, size)
            if visit.habits.leaves_early:
                return "leaves"
        if range(start, start + len(visit.body)) != wanted:
            self._world.fail("bytes", f"a viewer of {visit.name} gets another range than its own")
        visit.is_complete = True
        return f"has all {len(visit.body)} bytes"

    def _judge(self, visit: Visit, start: int, size: int) -> None:
        """All that has arrived must be part of one generation, which no purge had covered."""
        world, name = self._world, visit.name
        matching = [
            generation
            for generation, body in enumerate(self._files.bodies[name], 1)
            if len(body) == size and body.startswith(visit.body, start)
        ]
        if not matching:
            world.fail("bytes", f"a viewer gets bytes that are no version of {name}")
        else:
            self._judge_age(visit, matching[-1])

    def _judge_exclusion(self, visit: Visit, answer: Answer) -> None:
        world, has_body = self._world, answer.status in (200, 206)
        world.reached["bodies from an exclusive zone"] += has_body
        world.reached["outsiders sent on"] += visit.address == OUTSIDER and answer.status == 307
        if has_body and visit.address == OUTSIDER:
            world.fail("zones", f"an outsider gets {visit.name} from the exclusive zone")

    def _judge_age(self, visit: Visit, generation: int) -> None:
        if generation < visit.oldest_allowed and visit.amnesties == self._world.amnesties:
            what = f"generation {generation} of {visit.name}"
            self._world.fail("purge", f"a request made after its purge gets {what}")


def _as_slice(asked: str) -> slice:
    first, _, last = asked.partition("-")
    return slice(int(first), int(last) + 1 if last else None) if first else slice(-int(last), None)
