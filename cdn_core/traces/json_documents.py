"""Rewrites a JSON document as one record on each line, without holding all of it in memory.

The records may be in an array, follow one another, or be in a list inside another object, with any
line breaks or none. They are found by counting the braces that lie outside strings.
"""

import itertools
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.traces.dates import TIMESTAMP
from cdn_core.traces.decoding import MAX_LINE_BYTES

_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _QUOTE = b'{}[]"'
_IS_MARK = np.isin(np.arange(256), list(b'{}[]"'))
_KEY = re.compile(rb'"([^"]*)"\s*:\s*$')
_LIST_KEYS = (b"records", b"Records", b"logEvents", b"events", b"entries", b"logs", b"data")
"""A list under one of these keys holds records even if its times are not dates."""
_PREAMBLE = r"\s*+(?:(?://|#|```).*\n\s*+)*+"
"""Comments above a document, and the fence that it has if it was copied from Markdown."""
_TIME = re.compile(TIMESTAMP.encode())
_FEW_TIMES = 10
"""An object with more times than this is unlikely to be a mere description of the document."""
_LONGEST_KEY, _SHOWN_KEYS = 300, 5
_MOST_OF_IT = 0.75
"""An object with a URL of its own only wraps a list if the list takes up this share of it."""

Offsets = NDArray[np.intp]


class Place(NamedTuple):
    """Where the records are: inside `depth` objects, in the lists under any `key`.

    The objects of any other list at that depth are records too, if they have a time.
    """

    depth: int = 0
    key: bytes | None = None


class _Marks(NamedTuple):
    """The braces and brackets of a text, and how many objects are open after each."""

    offsets: Offsets
    kinds: NDArray[np.uint8]
    depths: NDArray[np.int64]


class _Lists:
    """Follows the lists at the records' depth, and tells which objects there are records."""

    def __init__(self, key: bytes | None) -> None:
        self._key, self._keys_read = key, {key: None}
        self._open: bytes | None = None
        """The key of the list that is open, if one is."""
        self._has_left_out_times = False

    def records_among(
        self, data: bytes, brackets: Offsets, starts: Offsets, ends: Offsets
    ) -> NDArray[np.bool_]:
        keys = [self._open]
        keys += [_key_before(data, at) if data[at] == _OPEN_LIST else None for at in brackets]
        self._open, places = keys[-1], np.searchsorted(brackets, starts)
        wanted = np.array([key == self._key for key in keys])[places]
        for i in np.flatnonzero(~wanted):
            text, key = data[starts[i] : ends[i]], keys[places[i]]
            if key is None:
                self._has_left_out_times |= len(_TIME.findall(text)) > _FEW_TIMES
            elif has_a_time(text):
                wanted[i], self._keys_read[key] = True, None
        return wanted

    def notes(self) -> Iterator[str]:
        if len(self._keys_read) > 1:
            keys = sorted(repr((key or b"").decode(errors="replace")) for key in self._keys_read)
            shown = ", ".join(keys[:_SHOWN_KEYS]) + " and others" * (len(keys) > _SHOWN_KEYS)
            yield f"A JSON document has several lists with times, and all were read: {shown}."
        if self._has_left_out_times:
            yield "A JSON document has times outside its lists of records, which were not read."


def as_lines(texts: Iterator[str], notes: list[str]) -> Iterator[str]:
    """Pass on a file's text, with one record on each line if it is a JSON document."""
    head = ""
    for text in texts:
        head += text
        if len(head) > MAX_LINE_BYTES or not re.match(rf"{_PREAMBLE}(?:[\[{{]|$)", head):
            break
    start = next(re.finditer(_PREAMBLE, head)).end()
    if place := _place_of_records(head[start : start + MAX_LINE_BYTES + 1]):
        head = head[start:]
    texts, head = itertools.chain(iter([head] if head else []), texts), ""
    yield from texts if place is None else _records(texts, place, notes)


def _place_of_records(head: str) -> Place | None:
    """Return None if the text is not JSON, or already has one record on each line."""
    if not re.match(r'\s*(?:\[\s*)*(?:\{\s*"|\]\s*$)', head):
        if re.match(r'\s*\[(?:\s*\[\s*["\d]|\s*\n\s*["\d])', head):
            raise InputError("it is a JSON array, but not of objects; save it as CSV")
        return None
    lines = [line for line in re.split(r"[\r\n]+", head, maxsplit=20)[:20] if line.strip(" \t,[]")]
    are_whole = [_is_one_object(line.strip(" \t,[]")) for line in lines]
    if len(lines) > 1 and are_whole[0] and head.lstrip().startswith("{"):
        return None
    if place := wrapped_list(head.encode()):
        return place
    return None if sum(are_whole) > len(lines) / 2 else Place()


def _is_one_object(line: str) -> bool:
    if not (line.startswith("{") and line.endswith("}")):
        return False
    try:
        return json.JSONDecoder(strict=False).raw_decode(line)[1] == len(line)
    except (ValueError, RecursionError):
        return not re.search(r"\}[\s,]*\{", line)


def wrapped_list(data: bytes) -> Place | None:
    """Find a list of records that, with those beside it, is the main part of the first object."""
    offsets, kinds, depths = _marks(data, 0)
    ends = np.flatnonzero((kinds == _CLOSE) & (depths == 0))
    last = int(ends[0]) if len(ends) else len(kinds) - 1
    levels = np.cumsum((kinds == _OPEN_LIST).astype(int) - (kinds == _CLOSE_LIST))[: last + 1]
    lists = np.flatnonzero((kinds[:last] == _OPEN_LIST) & (kinds[1 : last + 1] == _OPEN))
    lists = lists[depths[lists] > 0]
    for depth in np.unique(depths[lists]).tolist():
        spans: list[tuple[int, int]] = []
        closings = np.flatnonzero((kinds[:last] == _CLOSE_LIST) & (depths[:last] == depth))
        for start in lists[depths[lists] == depth]:
            after = closings[closings.searchsorted(start) :]
            stop = next((each for each in after if levels[each] < levels[start]), last)
            begin, end = int(offsets[start]), int(offsets[stop])
            if _key_before(data, begin) in _LIST_KEYS or has_a_time(data[begin:end]):
                spans.append((begin, end))
        if spans and _are_the_main_part(spans, data[: offsets[last]]):
            longest, _ = max(spans, key=lambda span: span[1] - span[0])
            return Place(depth, _key_before(data, longest))
    return None


def has_a_time(text: bytes) -> bool:
    return bool(_TIME.search(text))


def _are_the_main_part(spans: list[tuple[int, int]], data: bytes) -> bool:
    bounds = [0, *itertools.chain(*spans), len(data)]
    others = b"".join(data[begin:end] for begin, end in zip(bounds[::2], bounds[1::2], strict=True))
    is_record = re.search(rb':\s*"(?:\\?/|https?:)', others)
    return len(data) - len(others) > (_MOST_OF_IT if is_record else 0.25) * len(data)


def _records(texts: Iterator[str], place: Place, notes: list[str]) -> Iterator[str]:
    rest, depth, longest, open_lists, lists = b"", 0, 0, 0, _Lists(place.key)
    for text in texts:
        data = (rest + text.encode()).replace(b"\n", b" ").replace(b"\r", b" ")
        offsets, kinds, depths = _marks(data, depth)
        # Only what lies before the last mark outside the records is complete.
        outside = np.flatnonzero(depths <= place.depth)
        count = int(outside[-1]) + 1 if len(outside) else 0
        offsets, kinds, depths = offsets[:count], kinds[:count], depths[:count]
        if count and depths.min() < 0:
            raise InputError("its JSON is damaged: it closes more braces than it opens")
        outer = kinds[depths == 0]
        open_lists += int((outer == _OPEN_LIST).sum() - (outer == _CLOSE_LIST).sum())
        starts = offsets[(kinds == _OPEN) & (depths == place.depth + 1)]
        ends = offsets[(kinds == _CLOSE) & (depths == place.depth)] + 1
        if place.key is not None:
            is_bracket = (kinds >= _OPEN_LIST) & (kinds <= _CLOSE_LIST) & (depths == place.depth)
            wanted = lists.records_among(data, offsets[is_bracket], starts, ends)
            starts, ends = starts[wanted], ends[wanted]
        if len(starts):
            longest = max(longest, int((ends - starts).max()))
            spans = zip(starts.tolist(), ends.tolist(), strict=True)
            yield b"\n".join([*(data[start:end] for start, end in spans), b""]).decode()
        rest, depth = (data[offsets[-1] + 1 :], int(depths[-1])) if count else (data, depth)
        if len(rest) > MAX_LINE_BYTES:
            raise _never_closed(rest)
    if b"{" in rest or depth or open_lists > 0:
        # More than one record's worth is no cut, but a stray quote or brace that hides the others.
        if len(rest.strip()) > 2 * longest:
            raise _never_closed(rest)
        notes.append("A JSON document is cut short. What comes before the cut was read.")
    notes += lists.notes()


def _never_closed(rest: bytes) -> InputError:
    opening = " ".join(rest[:400].decode(errors="replace").strip(" ,").split())
    return InputError(
        f"a JSON object is never closed, or is over {MAX_LINE_BYTES >> 20} MiB: {opening!r:.100}"
    )


def _marks(data: bytes, depth: int) -> _Marks:
    if b"\\" in data:
        data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    codes = np.frombuffer(data, np.uint8)
    offsets = np.flatnonzero(_IS_MARK[codes])
    is_quote = codes[offsets] == _QUOTE
    offsets = offsets[~is_quote & ~np.logical_xor.accumulate(is_quote)]
    kinds = codes[offsets]
    return _Marks(
        offsets, kinds, depth + np.cumsum((kinds == _OPEN).astype(int) - (kinds == _CLOSE))
    )


def _key_before(data: bytes, offset: int) -> bytes:
    found = _KEY.search(data[max(offset - _LONGEST_KEY, 0) : offset])
    return found[1] if found else b""
