import random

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
from coordinator.catalog.slice_rows import SliceRows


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


def test_the_rows_of_slices_agree_with_a_dictionary_through_any_changes():
    rows, known, draw = SliceRows(capacity=20, contents=4), {}, random.Random(1)
    for _ in range(3000):
        start = 10 * draw.randrange(8)
        whole, span = place = draw.randrange(4), Span(start, start + draw.choice((5, 10)))
        assert rows.find(whole, span) == known.get(place, [None])[0]
        if place in known:
            row, digest = known.pop(place)
            assert (rows.span(row), rows.digest(row)) == (span, digest)
            rows.remove(row)
        elif len(known) < 20:
            digest = draw.choice(("", draw.randbytes(32).hex()))
            known[place] = rows.add(whole, span, digest), digest
        assert len(rows) == len(known)
        assert sorted(rows.of(whole)) == sorted(r for (w, _), (r, _) in known.items() if w == whole)
