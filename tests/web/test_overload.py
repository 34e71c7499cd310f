"""Admission control and the connection limit, on a service with nothing but the web layer."""

import asyncio
import contextlib
import http.client
import subprocess
from collections import Counter

import pytest

from cdn_core import clock
from cdn_core.web.admission import Admission, Kind
from cdn_core.web.open_file_limit import raise_file_limit
from tests.clusters import ask, metrics, wait_for
from tests.web.small_service import connect, limited_to, running

SHED = 'edgecdn_shed_requests_total{reason="%s"}'


@pytest.fixture
def clients():
    """Opens connections that have each sent a request, and closes them after the test."""
    raise_file_limit()
    with contextlib.ExitStack() as stack:

        def opened(port, target, count=1):
            connections = [stack.enter_context(connect(port)) for _ in range(count)]
            for each in connections if target else ():
                each.sendall(f"GET {target} HTTP/1.1\r\n\r\n".encode())
            return connections

        yield opened


def answer_on(connection):
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        return response.status, response.read(), response.headers


class Simulation:
    """Requests that each take some time on a simulated clock."""

    def __init__(self):
        self.now, self.admission, self.outcomes, self.left = 0.0, Admission(), [], 0

    def send(self, count, seconds, kind=Kind.NEW):
        for _ in range(count):
            self.left += 1
            if self.admission.take_start():
                Request(self, seconds, kind).admit()
            else:
                self.admission.queue(Request(self, seconds, kind), kind)

    async def finish(self):
        """Return how long the longest turn of the event loop took."""
        longest = 0
        while self.left:
            before = self.now
            await asyncio.sleep(0)
            longest = max(longest, self.now - before)
        return longest


class Request:
    def __init__(self, simulation, seconds, kind):
        self.simulation, self.seconds, self.kind = simulation, seconds, kind

    def admit(self):
        self.simulation.now += self.seconds
        self.end("served")

    def shed(self):
        self.end("shed")

    def end(self, outcome):
        self.simulation.left -= 1
        self.simulation.outcomes.append((self.kind, outcome))


@pytest.fixture
def simulation():
    simulation = Simulation()
    with clock.replaced(lambda: simulation.now, clock.wall):
        yield simulation


async def test_bursts_that_can_be_carried_are_served_in_short_turns(simulation):
    for _ in range(5):
        simulation.send(1200, 0.001)
        assert await simulation.finish() < 0.05
    assert Counter(simulation.outcomes) == {(Kind.NEW, "served"): 6000}


async def test_a_pause_of_the_process_sheds_nothing(simulation):
    simulation.send(100, 0.001)
    simulation.send(1, 30)
    simulation.send(1000, 0.001)
    await simulation.finish()
    assert Counter(simulation.outcomes) == {(Kind.NEW, "served"): 1101}


async def test_a_few_hundred_requests_are_served_however_busy_the_machine_is(simulation):
    simulation.send(500, 0.02)
    for _ in range(100):
        await asyncio.sleep(0)
        simulation.send(500 - simulation.left, 0.02)
    await simulation.finish()
    assert {outcome for _, outcome in simulation.outcomes} == {"served"}


@pytest.mark.parametrize("other", [Kind.TICKETED, Kind.FROM_SERVICE, Kind.HEALTH, Kind.API])
async def test_a_flood_is_shed_soon_and_holds_up_no_other_kind_of_request(simulation, other):
    simulation.send(5000, 0.001)
    simulation.send(10, 0.001, other)
    assert await simulation.finish() < 0.05
    assert simulation.outcomes[:100].count((other, "served")) == 10
    assert simulation.outcomes.count((Kind.NEW, "shed")) > 2000
    assert simulation.now < 3
    simulation.outcomes.clear()
    simulation.send(1000, 0.001)
    await simulation.finish()
    assert Counter(simulation.outcomes) == {(Kind.NEW, "served"): 1000}


def test_a_flood_gets_503s_that_no_service_retries_and_they_are_counted(clients):
    with running() as service:
        flood = clients(service.port, "/dear/2", 1800)
        for target, body in [("/healthz", b"alive"), ("/content/a?ticket=b", b"content")]:
            assert answer_on(*clients(service.port, target))[:2] == (200, body)
        answers = [answer_on(each) for each in flood]
        shed = [fields for status, _, fields in answers if status == 503]
        assert {answer[:2] for answer in answers} == {
            (200, b"dear"),
            (503, b"this server is overloaded\n"),
        }
        assert {(each["retry-after"], each["cache-status"]) for each in shed} == {
            ("1", "edgecdn; detail=overloaded")
        }
        assert metrics(service.port)[SHED % "queue"] == len(shed)


@pytest.fixture(scope="module")
def limited():
    """This limit leaves room for 32 connections."""
    with running(preexec_fn=limited_to(128), stderr=subprocess.PIPE) as service:
        yield service


def test_a_low_limit_is_reported_at_the_start(limited):
    assert b"the open-file limit is low" in limited.stderr.readline()


def test_clients_beyond_the_limit_wait_and_idle_connections_make_room(limited, clients):
    # One at a time, since a burst near the limit would have its connections closed as it is served.
    idle = []
    for _ in range(31):
        idle += clients(limited.port, "/content/a")
        assert answer_on(idle[-1])[0] == 200
    # This client is slow to send its first request, and keeps its connection all the same.
    (slow,) = clients(limited.port, None)
    answers = [answer_on(each)[:2] for each in clients(limited.port, "/content/a", 200)]
    assert answers == [(200, b"content")] * 200
    assert idle[0].recv(1) == b""
    slow.sendall(b"GET /content/a HTTP/1.1\r\n\r\n")
    assert answer_on(slow)[:2] == (200, b"content")


def test_requests_that_wait_are_bounded_and_keep_no_hit_waiting(limited, clients):
    def is_shed():
        (client,) = clients(limited.port, "/held/")
        client.close()  # A request goes on waiting when its client has left.
        return metrics(limited.port)[SHED % "waiting"]

    for each in clients(limited.port, "/held/", 31):
        each.close()
    wait_for(is_shed)
    assert ask(limited.port, "/held/").headers["retry-after"] == "1"
    assert ask(limited.port, "/content/a").text == "content"
    ask(limited.port, "/release")
    assert ask(limited.port, "/held/").text == "held"


def test_a_body_that_ends_by_closing_is_reset_if_it_is_cut_short(limited, clients):
    whole, cut = clients(limited.port, None, 2)
    whole.sendall(b"GET /unsized/whole HTTP/1.0\r\n\r\n")
    assert answer_on(whole)[:2] == (200, b"unsized")
    cut.sendall(b"GET /unsized/cut HTTP/1.0\r\n\r\n")
    with pytest.raises(ConnectionResetError):
        answer_on(cut)
