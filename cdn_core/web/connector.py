"""aiohttp's connection pool, with two bounds that aiohttp has no option for."""

import functools
from typing import Any

import aiohttp
from aiohttp.client_proto import ResponseHandler

from cdn_core.web.head_limits import MAX_INNER_HEAD_BYTES
from cdn_core.web.open_file_limit import most_unused_connections


class Connector(aiohttp.TCPConnector):
    """It bounds the size of a response's head, and the number of unused connections."""

    _factory: "functools.partial[Any]"

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._factory = functools.partial(_BoundedHeads, loop=self._loop)
        self._most_unused = most_unused_connections()

    def _release(self, key: Any, protocol: ResponseHandler, *, should_close: bool = False) -> None:
        # After a burst to each of several hosts, unused connections would take every descriptor.
        is_full = sum(map(len, self._conns.values())) >= self._most_unused
        super()._release(key, protocol, should_close=should_close or is_full)


class _BoundedHeads(ResponseHandler):
    """aiohttp bounds only each field and their number, and the product of those is gigabytes."""

    _room: int | None = None
    """How many more bytes the head may have, or None while no head is awaited."""

    def set_response_params(self, **options: Any) -> None:
        self._room = MAX_INNER_HEAD_BYTES
        each = "max_line_size", "max_field_size", "max_headers"
        options.update(dict.fromkeys(each, MAX_INNER_HEAD_BYTES))
        super().set_response_params(**options)

    def feed_data(self, data: Any, size: int = 0) -> None:
        """aiohttp calls this with each head that it has parsed, also with an interim one."""
        if data[0].code >= 200 or data[0].code == 101:
            self._room = None
        super().feed_data(data, size)

    def data_received(self, data: bytes) -> None:
        if (room := self._room) is None:
            return super().data_received(data)
        if len(data) <= room:
            self._room = room - len(data)
            return super().data_received(data)
        super().data_received(data[:room])
        if self._room is None:
            return super().data_received(data[room:])
        self.close()
        return self.set_exception(HeadTooLargeError("the head of the response is too large"))


class HeadTooLargeError(aiohttp.ClientError):
    """A response's head is over MAX_INNER_HEAD_BYTES."""
