"""The one loop that writes a body to a viewer, in every service.

A body is made of legs, each of which comes from one source. A leg ends early if its source fails,
or if it holds a stream and the viewer stops reading. The loop then asks for the next leg, and goes
on from the same offset. A leg may also be planned to end early, at the end of a slice.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from cdn_core.http_caching.conditions import Head
from cdn_core.serving.pacing import Pace
from cdn_core.serving.rate_limiter import RateLimiter
from cdn_core.storage.source import BLOCK_BYTES, FileSlice, Source, SourceError, WrongBytesError
from cdn_core.web.response_writer import ResponseWriter

UNKNOWN_STOP = 2**62
"""The stop of a body that states no length, and ends when its source does."""

_LARGEST_PIECE = 16 * BLOCK_BYTES
"""A viewer who takes bytes as fast as they come lets the other viewers go on after so many."""

Ending = Literal["served", "abandoned", "failed"]
Release = Callable[[Ending, int, SourceError | None], None]
"""It gives a stream back, and is told the bytes that were sent and any error."""


@dataclass(slots=True)
class Leg:
    source: Source
    stop: int
    pace: Pace | None = None
    release: Release | None = None
    """A leg that has this holds a stream, and ends when the viewer pauses."""

    def end(self, ending: Ending, sent_bytes: int, error: SourceError | None) -> None:
        self.source.close()
        if self.release:
            self.release(ending, sent_bytes, error)


NextLeg = Callable[[int, SourceError | None], Awaitable[Leg]]
"""It opens the body from an offset, given why the last leg failed if it did. Raises SourceError."""


class Response(NamedTuple):
    head: Head
    leg: Leg
    next_leg: NextLeg | None = None
    """None if no other source can send the same bytes."""


class _Ended(NamedTuple):
    offset: int
    error: SourceError | None = None
    is_stalled: bool = False


async def deliver(
    writer: ResponseWriter, response: Response, limiter: RateLimiter | None = None
) -> None:
    """Send a response. The task is cancelled if the viewer leaves.

    Raises SourceError if no source can go on. The head waits for the first piece of the body, so
    the caller can still give another answer unless the response has started.
    """
    head, leg, next_leg = response
    stall, idle = writer.timeouts
    offset, writer.delivery = head.start, asyncio.current_task()
    try:
        while True:
            patience = min(stall, idle) if leg.release else idle
            offset, error, is_stalled = await _send_leg(
                writer, head, leg, offset, patience, limiter
            )
            if error and (next_leg is None or isinstance(error, WrongBytesError)):
                raise error
            # The stream is free by now, and the connection is kept for the rest of the pause.
            left = idle - patience * is_stalled
            if not writer.is_writable and not (left and await writer.until_writable(left)):
                return writer.cut_short(flush=False)
            if offset >= head.stop:
                break
            if next_leg is None:
                raise SourceError("no other source has the rest")
            leg = await next_leg(offset, error)
    finally:
        writer.delivery = None
    if not writer.response_started:
        writer.start(head.status, head.fields)
    return writer.finish()


async def _send_leg(
    writer: ResponseWriter,
    head: Head,
    leg: Leg,
    start: int,
    patience: float,
    limiter: RateLimiter | None,
) -> _Ended:
    offset, next_break, pace, error = start, start + _LARGEST_PIECE, leg.pace, None
    unsent: FileSlice | None = None
    try:
        while offset < leg.stop:
            if writer.is_gone:
                raise ConnectionResetError
            if not (writer.is_writable or await writer.until_writable(patience)):
                return _Ended(offset, is_stalled=True)
            most = min(leg.stop - offset, _LARGEST_PIECE, pace.piece_bytes if pace else leg.stop)
            if limiter:
                most = min(most, limiter.piece_bytes())
            piece = unsent or await leg.source.read(offset, most)
            if not piece:
                if leg.stop != UNKNOWN_STOP:
                    raise SourceError("a source ended early")
                return _Ended(UNKNOWN_STOP)
            if not writer.response_started:
                writer.start(head.status, head.fields)
            if not unsent:
                if pace and (wait := pace.seconds_until(offset + len(piece))) > 0:
                    writer.flush_head()
                    await asyncio.sleep(wait)
                if limiter:
                    await limiter.take(len(piece))
            offset += (count := writer.write(piece))
            unsent = None
            if isinstance(piece, FileSlice) and count < piece.length:
                unsent = FileSlice(piece.descriptor, piece.offset + count, piece.length - count)
            elif next_break <= offset < leg.stop:
                next_break = offset + _LARGEST_PIECE
                await asyncio.sleep(0)
    except SourceError as failure:
        error = failure
    finally:
        ending: Ending = "failed" if error else "served" if offset >= leg.stop else "abandoned"
        leg.end(ending, offset - start, error)
    return _Ended(offset, error)
