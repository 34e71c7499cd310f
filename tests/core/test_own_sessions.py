"""When an edge with the token needs a check first, and when a failed check is excused."""

from types import SimpleNamespace

import pytest

from cdn_core import clock
from cdn_core.protocol.edge_link import FROM_EDGE, Pong, Released
from cdn_core.protocol.tickets import clock_ms
from coordinator.invited.sessions import OwnSession


@pytest.fixture
def session():
    """An edge with two streams, which has just been given the ticket with the serial 7."""
    node = SimpleNamespace(servers=[SimpleNamespace(seat=SimpleNamespace(streams=2))])
    node.unanswered_pings = 0
    region = SimpleNamespace(edges=SimpleNamespace(receive=lambda node, message: None))
    session = OwnSession(None, region, node)
    node.on_ticket(SimpleNamespace(serial=7), None, 0)
    return session


def pong(*busy, took_ms=0):
    return Pong(ping_sent=clock_ms() - took_ms, now=0, busy=list(busy))


@pytest.mark.parametrize(
    ("reports", "is_urgent", "is_excused"),
    [
        (lambda: [pong()], True, False),
        (lambda: [pong(6), Released(6, "served")], True, False),
        (lambda: [Released(7, "served")], False, True),
        (lambda: [pong(7)], False, True),
        (lambda: [pong(5, 6)], True, True),
        (lambda: [pong(took_ms=5000), pong(took_ms=5000)], True, False),
        (lambda: [pong(), pong(took_ms=5000)], True, True),
    ],
    ids=["idle", "earlier viewer", "served", "serving", "full", "distant", "lagging"],
)
def test_what_an_edge_reports_after_a_ticket(session, reports, is_urgent, is_excused):
    now = clock.monotonic()
    assert not session.is_urgent(now)
    session.receive(FROM_EDGE.dump_json(reports()))
    assert (session.is_urgent(now + 2), session.is_excused(now)) == (is_urgent, is_excused)
