"""The gateway's events reach the leader, whichever of the answers are lost."""

import asyncio

import pytest

from data_center.gateway.event_outbox import EventOutbox


@pytest.mark.parametrize("lost", [(), (0,), (1,), (0, 1), (1, 2)])
def test_an_event_is_taken_once_although_answers_are_lost(lost):
    async def follow():
        outbox, receipt, taken = EventOutbox(), None, []
        outbox.report("film", "v1", "digest")
        for call in range(5):
            outbox.count(1)  # So that no call waits.
            batch = await outbox.collect(receipt)
            if call not in lost:
                receipt = batch.receipt
                taken += [event.id for event in batch.events]
        return taken

    assert asyncio.run(follow()) == ["film"]
