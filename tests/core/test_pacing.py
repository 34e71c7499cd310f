"""When the pieces of a paced body are due."""

import itertools
import random
from statistics import fmean

import pytest

from cdn_core import clock
from cdn_core.protocol.tickets import HIT, Ticket
from cdn_core.serving.pacing import LONGEST_GAP_SECONDS, Pace

SIZE = 100_000


def due_times(issued, service_ms):
    """The seconds from the ticket's issue to each piece."""
    pace = Pace(Ticket("", 0, 0, issued, 0, service_ms, 0, SIZE, SIZE, 0, HIT, "", ""), 0, SIZE)
    ends = [*range(pace.piece_bytes, SIZE, pace.piece_bytes), SIZE]
    with clock.replaced(lambda: issued / 1000, clock.wall):
        return [pace.seconds_until(end) for end in ends]


@pytest.mark.parametrize("service_ms", [1, 50, 999, 2047, 2500, 4000, 7500, 60_000])
def test_a_body_begins_at_once_is_never_long_silent_and_ends_on_time(service_ms):
    for issued in range(10_000, 10_512):
        first, *_, last = times = due_times(issued, service_ms)
        assert first == 0
        assert abs(last * 1000 - service_ms) <= min(8, 0.004 * service_ms) + 1e-6
        assert all(0 < b - a < LONGEST_GAP_SECONDS + 0.3 for a, b in itertools.pairwise(times))


def test_long_responses_end_together_and_hold_their_streams_no_longer_on_average():
    rng = random.Random(1)
    tickets = [(rng.randrange(1000), rng.randrange(3000, 4000)) for _ in range(4000)]
    ends = [round(issued + 1000 * due_times(issued, service)[-1]) for issued, service in tickets]
    assert len(set(ends)) < len(set(map(sum, tickets))) / 10
    # An end moves by 4.6 ms at random, so the mean of 4,000 has a standard error of 0.07 ms.
    assert abs(fmean(ends) - fmean(map(sum, tickets))) < 0.3
