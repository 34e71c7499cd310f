"""The recommended preset on one server, against the best of LRU, S3-FIFO, SIEVE and ARC."""

import pytest

from benchmarks import one_cache
from tests.traces.samples import SHARED, needs_real_logs

LOGS = "web07.csv.gz", "web12.csv.gz", "tragen.csv.gz", "nasa-1995-08-01.tsv.gz"


@needs_real_logs
@pytest.mark.parametrize("share", one_cache.SHARES)
@pytest.mark.parametrize("log", LOGS)
def test_the_preset_keeps_up_on_public_logs_however_many_streams_are_idle(log, share):
    found = one_cache.miss_ratios(one_cache.read(SHARED / log), share)
    assert found.lag <= one_cache.TOLERANCE


@pytest.mark.parametrize("pattern", [one_cache.revisits, one_cache.crawled])
def test_a_small_cache_beats_them_all_where_both_recency_and_popularity_count(pattern):
    found = one_cache.miss_ratios(one_cache.generate(pattern, seed=4), 0.01)
    few_streams, many_streams = found.preset
    assert found.lag < 0
    assert many_streams == pytest.approx(few_streams, abs=0.5)


def test_recency_is_not_trusted_where_requests_are_independent():
    assert one_cache.miss_ratios(one_cache.generate(one_cache.steady, seed=4), 0.01).lag < -1
