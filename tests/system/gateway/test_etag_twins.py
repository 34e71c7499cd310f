"""Two ETags are learnt to name the same bytes, in whatever order downloads and lookups end."""

import contextlib
import hashlib
import random
from email.utils import formatdate

import pytest

from tests.origins import Page, Site
from tests.system.gateway.alone import Gateway

BODY = random.Random(1).randbytes(1_200_000)
LONG_AGO = formatdate(1_600_000_000, usegmt=True)


@pytest.fixture
async def view_from():
    """A function that looks the content up at one machine and reads it.

    It returns what was found, and the ETags with which the origin was asked.
    """

    async def view(machine, known=None):
        headers = {"Cache-Control": "no-cache", "ETag": f'"{machine}"'}
        site.pages["a"] = Page(BODY, headers, modified=LONG_AGO)
        found = await gateway.ask("a", known=known, slice_size=0)
        asked = site.gets("a")[-1]["If-None-Match"] or ""
        assert await gateway.view(found) == BODY
        return found, set(asked.replace('"', "").split(", "))

    with Site() as site:
        async with contextlib.aclosing(Gateway(site.url)) as gateway:
            yield view


async def test_although_the_coordinator_has_not_heard_of_the_first_digest(view_from):
    first, _ = await view_from("x")
    assert not first.response.digest
    second, _ = await view_from("y", known=first)
    assert (await view_from("x", known=second))[1] == {"x", "y"}


async def test_although_a_lookup_joins_a_download_that_ended_before_any_doubt(view_from):
    await view_from("x")
    second, _ = await view_from("y")
    second.response.digest = hashlib.sha256(BODY).hexdigest()
    joined, _ = await view_from("x", known=second)
    assert (await view_from("y", known=joined))[1] == {"x", "y"}
