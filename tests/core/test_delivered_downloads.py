"""The budget for the gateway's downloads that have been read in full."""

from data_center.gateway.lingering import DeliveredDownloads
from data_center.gateway.shield import SharedFill
from data_center.gateway.spool import Spool


def downloads_of(keys):
    downloads = [SharedFill(key, Spool().begin(0, 100, 100), is_exact=True) for key in keys]
    for each in downloads:
        each.fill.arrived = 100
    return downloads


def displaced(downloads):
    return "".join(each.key for each in downloads if each.displaced.is_set())


def test_the_download_that_was_read_longest_ago_goes_first_unless_it_is_being_read():
    delivered, (a, b, c, d, e) = DeliveredDownloads(300), downloads_of("abcde")
    b.fill.follow()
    for each in (a, b, c, a, d):
        delivered.add(each)
    assert displaced([a, b, c, d]) == "c"
    delivered.discard(b)
    delivered.add(e)
    assert displaced([a, d, e]) == ""


def test_the_latest_contents_downloads_wait_even_without_a_budget():
    delivered, downloads = DeliveredDownloads(0), downloads_of("abbb")
    for each in downloads:
        delivered.add(each)
    assert displaced(downloads) == "a"
