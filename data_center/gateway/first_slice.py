"""A lookup's GET of everything, which asks for only the first slice where that is of use."""

from collections.abc import Awaitable, Callable

from cdn_core.http_caching.conditions import range_field
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, value_of
from cdn_core.http_caching.variants import may_be_compressed
from cdn_core.protocol.data_center_link import Lookup
from data_center.gateway.cutting import Cutting
from data_center.gateway.origin_response import Reply

_AGAINST_A_RANGE = 400, 416, 501
"""An origin may answer so only because of a range, as it does for an empty file."""

Ask = Callable[[Fields], Awaitable[Reply]]
"""It sends the lookup's request with these further fields."""


async def ask_for_everything(
    ask: Ask, cutting: Cutting, lookup: Lookup, offers_compression: bool
) -> Reply:
    """The first slice of a content that is to be cut, as a 206, or else the answer without Range.

    A content that fits in the range costs one request too, and is returned as a 200.
    """
    if not cutting.asks_for_first_slice(lookup, offers_compression):
        return await ask(())
    try:
        response = await ask([range_field(0, lookup.slice_size)])
    except HttpError as error:
        if error.status not in _AGAINST_A_RANGE:
            raise
        response = Reply("GET", error.status, ())
    status, fields, fault = response.status, response.fields, None
    if status not in (206, *_AGAINST_A_RANGE):
        return response
    is_compressed = value_of(fields, "content-encoding") is not None
    if status == 206 and not (is_compressed or (offers_compression and may_be_compressed(fields))):
        fault = response.fault_in_range(0, lookup.slice_size)
        if not fault and response.stop == response.size:
            response.regard_as_whole()
            return response
        if not fault and cutting.slice_size(lookup, response):
            return response
    response.close()
    if (response := await ask(())).status == 200:
        if status != 206 and response.size:
            fault = f"answered a range with the status {status}"
        cutting.avoid_ranges(lookup.key, lookup.spelled, fault)
    return response
