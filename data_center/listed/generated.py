"""Contents whose bytes are made up from their ids, in the sizes that a scenario or a log gives."""

import hashlib
import logging

from cdn_core.errors import InputError
from cdn_core.protocol.contents import Content
from cdn_core.scenario.schema import Scenario
from cdn_core.storage.source import BLOCK_BYTES, Source
from cdn_core.workload.sizes import generated_sizes
from data_center.listed.listed_origin import Listed, ListedOrigin
from data_center.listed.slice_digests import SliceDigests

log = logging.getLogger(__name__)

MAX_GENERATED_BYTES = 256 * 2**30
"""All of them are hashed at the start, at some hundreds of megabytes a second."""


class GeneratedOrigin(ListedOrigin):
    def __init__(self, scenario: Scenario) -> None:
        sizes, slice_size = _sizes(scenario), scenario.catalog.slice_bytes
        contents = {name: _describe(name, size, slice_size) for name, size in sizes.items()}
        super().__init__(contents, slice_size)

    async def reload(self) -> None:
        """Generated contents never change."""

    def _source(self, content: Content) -> Source:
        return _GeneratedSource(content)


class _GeneratedSource(Source):
    def __init__(self, content: Content) -> None:
        self._content, self._block, self._data = content, -1, b""

    async def read(self, offset: int, most: int) -> bytes:
        block, skipped = divmod(offset, BLOCK_BYTES)
        if block != self._block:
            self._block, self._data = block, _generate(self._content.id, self._content.size, block)
        return self._data[skipped : skipped + most]


def _describe(name: str, size: int, slice_size: int) -> Listed:
    digest, slices = hashlib.sha256(), SliceDigests(size, slice_size)
    for block in range(-(-size // BLOCK_BYTES)):
        digest.update(data := _generate(name, size, block))
        slices.update(data)
    kind = "application/octet-stream"
    return Listed(Content(id=name, size=size, digest=digest.hexdigest(), type=kind), slices.digests)


def _generate(name: str, size: int, block: int) -> bytes:
    length = min(BLOCK_BYTES, size - block * BLOCK_BYTES)
    return hashlib.shake_128(f"{name}/{block}".encode()).digest(length)


def _sizes(scenario: Scenario) -> dict[str, int]:
    """The size of each content by its id. With a log, the catalog is what the log asks for."""
    if scenario.traffic.trace is None:
        count = scenario.catalog.contents or 0
        _check_total(count * scenario.catalog.size)
        sizes = generated_sizes(scenario, count)
        _check_total(sizes.sum())
        return dict(zip(map(str, range(count)), map(int, sizes), strict=True))
    from cdn_core.workload.log_catalog import content_names, content_sizes, trace_of

    sizes = content_sizes(scenario, trace := trace_of(scenario))
    for remark in trace.remarks():
        log.info(remark)
    _check_total(sizes.sum(), "give the log's own origin with --origin, or a part of the log")
    return dict(zip(content_names(trace), map(int, sizes), strict=True))


def _check_total(total: float, advice: str = "lower catalog.contents or catalog.size") -> None:
    if total > MAX_GENERATED_BYTES:
        raise InputError(
            f"a live cluster generates at most {MAX_GENERATED_BYTES >> 30} GiB of contents;"
            f" {advice}"
        )
