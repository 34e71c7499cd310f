"""Judging the holders of one download: which are too slow, and which the coordinator should avoid.

An edge is slow only in comparison with the download's other edges, so a viewer whose own link is
slow blames nobody. The data center is never given up for being slow, since nothing comes after it.
"""

import asyncio
import statistics
from collections import deque
from collections.abc import Collection
from typing import NoReturn

from cdn_core import clock
from cdn_core.protocol.routes import MAX_AVOIDED

SILENCE_SECONDS = 5.0
"""An edge that sends nothing for this long has failed. A paced body pauses for half as long."""
DATA_CENTER_SILENCE_SECONDS = 60.0
"""The data center may have to wait for its origin."""

_TICK_SECONDS = 0.25
_WINDOW_TICKS = 8
"""A rate is measured over so many ticks. Fewer would drop a slow edge sooner, and more often one
that has only paused."""
_SLOW_TICKS = 3
"""An edge must be slow at so many ticks in a row. When the viewer's own link slows, the other
edges' rates, which are up to a tick older, can seem much higher for two ticks."""
_SLOWER, _SLOWER_AT_THE_END = 4, 2
"""An edge is slow if the median of the others is so many times as fast. Once every slice has begun,
no other work makes up for a slow edge."""
_LEAST_GAIN_SECONDS = 2.0
"""A change of holder must promise to save this much, since it may cost the origin the bytes."""
_EXPECTED_RATE = 1e6
"""The bytes a second that stand in for the other edges' rate while there are no others."""
_AVOID_SECONDS = 30.0
"""An edge that has failed or was slow gets another chance after this long."""


class HolderError(Exception):
    """A request has been given up. The kind is `failed`, `slow` or `wrong`."""

    def __init__(self, kind: str, why: str) -> None:
        super().__init__(why)
        self.kind = kind


class Transfer:
    """One request to one holder."""

    def __init__(self, session: str, length: int, *, is_edge: bool, is_paced: bool) -> None:
        self.session, self.length, self.is_edge, self.is_paced = session, length, is_edge, is_paced
        self.received, self.began = 0, clock.monotonic()


class Holders:
    def __init__(self) -> None:
        self.is_near_the_end = False
        self._under_way: set[Transfer] = set()
        self._edge_rates: dict[str, float] = {}
        self._data_center_rate = _EXPECTED_RATE
        self._avoided_until: dict[str, float] = {}

    def avoid(self, session: str, *, for_good: bool = False) -> None:
        until = float("inf") if for_good else clock.monotonic() + _AVOID_SECONDS
        self._avoided_until[session] = max(until, self._avoided_until.get(session, 0))

    def avoided(self, first: Collection[str]) -> list[str]:
        """The sessions to avoid. If they are too many, `first` and the worst of the rest stay."""
        now, until = clock.monotonic(), self._avoided_until
        rest = sorted((each for each in until if until[each] > now), key=lambda each: -until[each])
        return [*dict.fromkeys([*first, *rest])][:MAX_AVOIDED]

    async def watch(self, transfer: Transfer) -> NoReturn:
        """Raise HolderError once the transfer should be given up. Cancel this when it has ended.

        Time is counted in ticks, so a pause of this process is not held against the holder.
        """
        silence = SILENCE_SECONDS if transfer.is_edge else DATA_CENTER_SILENCE_SECONDS
        window, silent_ticks, slow_ticks = deque([0], _WINDOW_TICKS + 1), 0, 0
        self._under_way.add(transfer)
        try:
            while True:
                await asyncio.sleep(_TICK_SECONDS)
                silent_ticks = 0 if transfer.received > window[-1] else silent_ticks + 1
                if silent_ticks * _TICK_SECONDS >= silence:
                    raise HolderError("failed", f"it sent nothing for {silence:g} s")
                window.append(transfer.received)
                if len(window) > _WINDOW_TICKS:
                    rate = (window[-1] - window[0]) / (_WINDOW_TICKS * _TICK_SECONDS)
                    self._note_rate(transfer, rate)
                    slow_ticks = slow_ticks + 1 if self._is_slow(transfer, rate) else 0
                    if slow_ticks == _SLOW_TICKS:
                        raise HolderError("slow", "it was much slower than the other holders")
        finally:
            self._under_way.remove(transfer)
            # A transfer that was too short for a window is measured as a whole.
            if transfer.received == transfer.length and len(window) <= _WINDOW_TICKS:
                seconds = max(clock.monotonic() - transfer.began, 1e-6)
                self._note_rate(transfer, transfer.length / seconds)

    def _note_rate(self, transfer: Transfer, rate: float) -> None:
        if not transfer.is_edge:
            self._data_center_rate = rate
        elif rate:
            self._edge_rates[transfer.session] = rate

    def _is_slow(self, transfer: Transfer, rate: float) -> bool:
        if not transfer.is_edge or transfer.is_paced:
            return False
        others = [each for name, each in self._edge_rates.items() if name != transfer.session]
        sessions = [each.session for each in self._under_way if each.is_edge]
        if not others and set(sessions) != {transfer.session}:
            return False  # The other edges will soon have rates to compare with.
        usual = statistics.median(others or [min(_EXPECTED_RATE, self._data_center_rate)])
        # An edge shares its upload among this download's requests.
        shared = rate * sessions.count(transfer.session)
        if shared * (_SLOWER_AT_THE_END if self.is_near_the_end else _SLOWER) >= usual:
            return False
        left = transfer.length - transfer.received
        return not rate or left / rate - left / usual > _LEAST_GAIN_SECONDS
