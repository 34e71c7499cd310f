import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdn_core.slices import (
    MAX_SLICES,
    Span,
    slice_at,
    slice_count,
    slice_id,
    slice_size_for,
    slices_of,
    split_slice_id,
)


@given(st.integers(0, 5000), st.integers(0, 700))
def test_the_slices_cover_a_content_once_and_in_order(size, wanted):
    cut = slice_size_for(size, wanted)
    spans = list(slices_of(size, cut))
    assert len(spans) == slice_count(size, cut)
    assert [span.start for span in spans] == [0, *(span.stop for span in spans[:-1])]
    assert spans[-1].stop == size
    assert all(slice_at(size, cut, span.stop - 1) == span for span in spans)


@pytest.mark.parametrize(
    ("size", "wanted", "cut"),
    [(1000, 1000, 0), (1001, 1000, 1000), (10**9, 0, 0), (1000 * MAX_SLICES + 1, 1000, 2000)],
)
def test_only_a_larger_content_is_cut_and_never_into_too_many_slices(size, wanted, cut):
    assert slice_size_for(size, wanted) == cut


def test_a_slice_has_one_id():
    assert split_slice_id(slice_id("a/0-5", Span(8, 16))) == ("a/0-5", Span(8, 16))
    for other in ("a/0-5", "a\x0008-16", "a\x008-", "a\x00٨-16", "a\x008-16\x00"):
        assert split_slice_id(other) == (other, None)
