"""Generated contents and the files of a directory, cut into slices."""

import hashlib
import random

import pytest

from cdn_core.scenario.file import load_scenario
from cdn_core.slices import Span, slices_of
from cdn_core.storage.source import SourceError
from data_center.listed.directory import DirectoryOrigin
from data_center.listed.generated import GeneratedOrigin
from tests.tickets import read_leg, read_span, request_for, ticket_for

BODY = random.Random(1).randbytes(700_000)


def digests_of(body, slice_size):
    return [hashlib.sha256(body[a:b]).hexdigest() for a, b in slices_of(len(body), slice_size)]


@pytest.mark.parametrize("slice_size", [1000, 300_000, 350_000, 699_999])
def test_only_a_file_larger_than_a_slice_has_slice_digests(tmp_path, slice_size):
    (tmp_path / "large").write_bytes(BODY)
    (tmp_path / "small").write_bytes(BODY[:slice_size])
    manifest = DirectoryOrigin(tmp_path, slice_size).manifest()
    assert manifest.slice_size == slice_size
    assert manifest.slice_digests == {"large": digests_of(BODY, slice_size)}
    assert manifest.version != DirectoryOrigin(tmp_path).version


async def test_a_generated_content_has_the_same_bytes_however_it_is_cut():
    keys = {"catalog.contents": 2, "catalog.size": 600_000, "cluster.servers": 4}
    whole = GeneratedOrigin(load_scenario("demo", keys))
    cut = GeneratedOrigin(load_scenario("demo", keys | {"catalog.slice_size": 250_000}))
    content = whole.manifest().contents[0]
    body = await read_span(whole, "0", ticket_for(content, 0))
    assert await read_span(cut, "0", ticket_for(content, 250_000)) == body
    assert cut.manifest().slice_digests["0"] == digests_of(body, 250_000)
    assert cut.manifest().contents == whole.manifest().contents


async def test_a_leg_ends_with_its_slice_and_an_edited_file_has_no_further_slice(tmp_path):
    (tmp_path / "a").write_bytes(BODY)
    origin = DirectoryOrigin(tmp_path, 300_000)
    ticket = ticket_for(origin.manifest().contents[0], 300_000)
    head, leg, _ = await origin.open(*request_for("a", (5, 650_000)), ticket, True)
    assert (head.start, head.stop, await read_leg(leg, 5)) == (5, 650_000, BODY[5:300_000])
    (tmp_path / "a").write_bytes(edited := BODY[::-1] + b"more")
    with pytest.raises(SourceError, match="no longer has this version"):
        await origin.open_slice(*request_for("a"), ticket, Span(300_000, 600_000))
    head, leg, _ = await origin.open(*request_for("a"), ticket, False)
    assert (head.stop, await read_leg(leg, 0)) == (len(edited), edited)
