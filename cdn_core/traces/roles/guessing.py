"""Guesses the roles of the columns in a log that matches no known vendor.

A column gets a role if both its name and its values fit that role. A column whose name says nothing
gets a role only if its values are unmistakable, and no other column has such values. If two columns
fit equally well, the log is refused, and the message names the option that settles it.
"""

import re
from collections.abc import Callable, Mapping, Sequence

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces import cache_statuses
from cdn_core.traces.roles import names, values
from cdn_core.traces.roles.time_columns import spaced_time, time_candidates
from cdn_core.traces.roles.values import Sample, matching, mostly, present, varies

Roles = dict[str, list[str]]
"""The columns that make up each role. There may be several, as for a date and a time of day."""

_MEANINGS = {"id": "content id", "size": "bytes sent"}
_MEDIA_TYPE = r"(?:text|image|video|audio|application|font)/(?:[\w+-]+|vnd\.[\w.+-]+)(?:;.*)?"
_NOT_A_CONTENT = rf"{values.METHOD}|(?:\d+\.){{3}}\d+(?::\d+)?|https?|HTTP/[\d.]+"
_LOG_FILE = r"/var/log/.*|.*[._]log(?:\.\d+)?"
_OPERATION = rf"{values.METHOD}|(?i:gets|set|add|\w+_lease)|(?:REST|WEBSITE)\.[\w.]+"
_SHIPPERS = {"source_type", "agent.type", "log.file.path", "file", "tag", "stream", "ident"}
"""Fields that log shippers add. Beside them, `host` names the machine that wrote the log."""
_NUMBER = r"\d[\d.,' \u00a0\u202f]*(?:[eE]\+?\d+)?"
_OFFSET = rf"{_NUMBER}|-1"
_RISING_ROWS = 20
"""An offset that rises in every one of at least this many rows is a position in the log itself."""
_FEW_HOSTS = 5
"""A `host` column with more distinct names than this in a sample may name clients, and not sites.
"""
_LARGE = 1000
"""An unnamed column can be the size only if its median is at least this. Smaller numbers are more
often durations or codes.
"""


class AmbiguityError(InputError):
    """Some columns might fill a role, and nothing tells whether or which."""


def cannot_tell(role: str, sample: Sample, among: Sequence[str] = ()) -> InputError:
    """Build the error for a role that is not settled. It shows the columns that might fill it."""
    examples = {name: present(sample[name])[:1] for name in among or list(sample)[:30]}
    shown = ", ".join(f"{k} ({v[0]:.40})" if v else k for k, v in examples.items())
    also = {"time": " or time_format", "id": ""}.get(role, ", to none if the log lacks it")
    return (AmbiguityError if among else InputError)(
        f"cannot tell which column holds the {_MEANINGS.get(role, role)};"
        f" set {role}_column (--{role}-column){also}."
        f" {'It may be' if among else 'The columns are'}: {shown}"
    )


def cache_status_columns(free: Sample) -> list[str]:
    """Find the column with the cache status, by its name or by words like HIT and MISS."""

    def has_statuses(name: str) -> bool:
        found = present(free[name])
        return sum(map(cache_statuses.is_known, found)) > 0.6 * len(found)

    for name in names.ranked("cache_status", free):
        if "cache" in names.plain(name) or has_statuses(name):
            is_number = mostly(_NUMBER, free[name])  # Then it counts hits or seconds.
            if names.plain(name).endswith("cacheable") or not is_number:
                return [name]
    return [
        name
        for name, found in free.items()
        if (name.isdecimal() or "cache" in names.words(name))
        and any(re.match(r"(?i)(tcp_)?(hit|miss|bypass|dynamic)\b", text) for text in found)
        and has_statuses(name)
    ][:1]


class Guesser:
    """Fills in the roles that are not yet `settled`, one at a time, from the unused columns."""

    def __init__(self, sample: Sample, options: LogOptions, settled: Roles) -> None:
        self._sample, self._options, self._roles = sample, options, dict(settled)

    def complete(self) -> Roles:
        finders: dict[str, Callable[[Sample], list[str]]] = {
            "time": self._time,
            "method": self._method,
            "status": self._status,
            "cache_status": lambda free: cache_status_columns(self._with_empty(free)),
            "object_size": lambda free: self._named("object_size", free, r"\d.*|bytes\W.*"),
            "size": self._size_by_name,
            "length": lambda free: self._named("length", free, values.WHOLE),
            "id": self._id,
            "range": self._range,
            "range_end": self._range_end,
            "query": lambda free: list(names.ranked("query", self._sample))[:1],
        }
        for role, find in finders.items():
            if role not in self._roles and (found := find(self._free())):
                self._roles[role] = found
        if "id" in self._roles and "time" in self._roles:
            if not {"size", "object_size", "length"} & {*self._roles} and (
                size := self._size_by_values()
            ):
                self._roles["size"] = size
            if "object_size" not in self._roles and (whole := self._size_beside_bytes()):
                self._roles["object_size"] = whole
            if "host" not in self._roles and (host := self._host(self._free())):
                self._roles["host"] = host
        return self._roles

    def _free(self) -> Sample:
        """Return the columns that have values and no role yet."""
        taken = {name for found in self._roles.values() for name in found}
        return {k: v for k, v in self._sample.items() if k not in taken and any(v)}

    def _with_empty(self, free: Sample) -> Sample:
        return {k: v for k, v in self._sample.items() if k in free or not any(v)}

    def _best(self, role: str, ranks: Mapping[str, int]) -> list[str]:
        """Return the column with the lowest rank. Refuse a tie between different columns."""
        best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
        if len({tuple(self._sample[name]) for name in best}) > 1:
            raise cannot_tell(role, self._sample, best)
        return best[:1]

    def _named(self, role: str, free: Sample, pattern: str) -> list[str]:
        return self._best(role, names.ranked(role, matching(pattern, free)))

    def _unnamed(self, role: str, found: Sequence[str]) -> list[str]:
        return self._best(role, dict.fromkeys(filter(names.says_nothing, found), 0))

    def _time(self, free: Sample) -> list[str]:
        if not self._options.time_format and (columns := spaced_time(free)):
            return columns
        ranks, clock = time_candidates(free, self._options)
        return [*self._best("time", ranks), *clock]

    def _method(self, free: Sample) -> list[str]:
        return self._named("method", free, _OPERATION) or matching(values.METHOD, free)[:1]

    def _status(self, free: Sample) -> list[str]:
        if named := self._named("status", free, rf"{values.STATUS}|0+"):
            return named
        codes = [n for n in matching(values.STATUS, free, 0.9) if {"200", "206"} & {*free[n]}]
        return self._unnamed("status", codes) or [n for n in codes if "status" in n.lower()][:1]

    def _size_by_name(self, free: Sample) -> list[str]:
        numbers = matching(rf"{_NUMBER}\s*(?i:[kmgt]?i?b|bytes)?", free)
        blank = [name for name in free if not present(free[name])]
        ranks = names.ranked("size", numbers) or names.ranked("size", blank)
        # A name like `video_length` is more likely a duration than a size.
        is_length = re.compile(r"(?!.*(content|body|resp|byte|sent)).+len(gth)?", re.IGNORECASE)
        return self._best("size", {k: v for k, v in ranks.items() if not is_length.fullmatch(k)})

    def _range(self, free: Sample) -> list[str]:
        """Find the column with a range's header, or else the one with the offset of its start.

        A sample may have no request for a range, so a fitting name is enough for an empty column.
        """
        empty = [name for name, found in self._sample.items() if not present(found)]
        headers = [
            name
            for name in matching(values.RANGE_HEADER, free, 0.3)
            if not names.is_of_another_server(name)
        ]
        named = names.ranked("range", [*headers, *matching(values.RANGE, free), *empty])
        starts = names.ranked("range_start", [*matching(_OFFSET, free), *empty])
        found = [*named, *headers, *(name for name in starts if not self._is_other_offset(name))]
        return sorted(found, key=lambda name: name in empty)[:1]

    def _is_other_offset(self, name: str) -> bool:
        """Tell whether a column named `offset` is a time zone, or a place in a log or a queue."""
        if names.words(name)[-1] != "offset" or {"range", "byte"} & {*names.words(name)}:
            return False
        numbers = values.wholes(self._sample[name])
        is_position = len(numbers) >= _RISING_ROWS and numbers == sorted({*numbers})
        is_shipped = "." in name or {*_SHIPPERS, "topic", "partition"} & {*self._sample}
        return bool(is_position or is_shipped or (len({*numbers}) == 1 and numbers[0]))

    def _range_end(self, free: Sample) -> list[str]:
        empty = [name for name, found in self._sample.items() if not present(found)]
        ends = names.ranked("range_end", [*matching(_OFFSET, free), *empty])
        return list(ends)[:1] if self._roles.get("range") else []

    def _id(self, free: Sample) -> list[str]:
        fit = {
            name: found
            for name, found in free.items()
            if present(found)
            and not mostly(_NOT_A_CONTENT, found)
            and (varies(found) or not mostly(_LOG_FILE, found))
        }
        ranks = names.ranked("id", fit)
        ranks |= dict.fromkeys({*matching(values.REQUEST, fit)} - {*ranks}, names.EXACT - 1)
        ranks = {
            name: rank
            for name, rank in ranks.items()
            if (rank < names.EXACT or not mostly(_MEDIA_TYPE, fit[name]))
            and (names.plain(name) not in ("request", "req") or not _never_repeats(fit[name]))
        }
        urls, fullest = matching(values.URL, fit), max(map(_filled, fit.values()), default=0)
        for better in (
            [name for name in fit if _filled(fit[name]) > fullest / 2],
            [name for name in fit if varies(fit[name])],
            [name for name in ranks if ranks[name] < names.EXACT or name in urls],
            matching(r".*\?.*", fit, 0) if self._options.keep_query else [],
        ):
            ranks = {name: rank for name, rank in ranks.items() if name in better} or ranks
        if any(rank < names.EXACT or varies(fit[name]) for name, rank in ranks.items()):
            return self._best("id", ranks)
        return self._id_by_values(fit, urls) or self._best("id", ranks)

    def _id_by_values(self, fit: Sample, urls: Sequence[str]) -> list[str]:
        # A referrer is never a bare path, and a host has no slash.
        for group in (matching(values.PATH, fit), matching(r".*/.*", {n: fit[n] for n in urls})):
            if found := self._unnamed("id", [name for name in group if name in urls]):
                return found
        others = list(filter(names.says_nothing, fit))
        ids = [n for n in others if "id" in names.words(n) and not _never_repeats(fit[n])]
        files = [name for name in others if name in urls and varies(fit[name])]
        if found := self._best("id", dict.fromkeys(ids or files, 0)):
            return found
        # The only unnamed column left is taken, unless a column that was ruled out by its name has
        # more distinct values that repeat, and so looks more like contents.
        kinds = {name: len({*fit[name]}) for name in fit if not names.is_of_people(name)}
        most = max((n for name, n in kinds.items() if n < 0.8 * len(fit[name])), default=0)
        is_only_one = len(others) == 1 and (not others[0].isdecimal() or len(self._free()) == 1)
        return others if is_only_one and kinds[others[0]] >= most else []

    def _size_by_values(self) -> list[str]:
        free = {name: values.as_digits(found) for name, found in self._free().items()}
        contents = self._contents()
        large = {
            name: values.is_steady(free[name], contents)
            for name in matching(values.WHOLE, free, 0.9)
            if names.says_nothing(name)
            and "id" not in names.words(name)
            and values.typical(free[name]) >= _LARGE
            and varies(free[name])
        }
        steady = [name for name in large if large[name]]
        has_header = not all(map(str.isdecimal, self._sample))
        if not has_header and not self._options.id_column:
            self._refuse_other_ids([name for name in large if large[name] is False], steady)
        if steady and (not has_header or len(self._sample) == 3):
            return self._best("size", dict.fromkeys(steady, 0))
        unordered = [name for name in large if not values.is_ordered(values.wholes(free[name]))]
        if doubtful := steady if has_header else unordered:
            raise cannot_tell("size", self._sample, doubtful)
        return []

    def _refuse_other_ids(self, unsteady: Sequence[str], steady: Sequence[str]) -> None:
        """Refuse a table in which another column than the id decides the largest numbers.

        The id is then something like a referrer, and that column may be the content.
        """
        free = self._free()
        largest = max((values.typical(free[name]) for name in steady), default=0)
        for size in (name for name in unsteady if values.typical(free[name]) > largest):
            others = [name for name in free if name != size]
            if rivals := [name for name in others if values.is_steady(free[size], free[name])]:
                raise cannot_tell("id", self._sample, [*self._roles["id"], *rivals, size])

    def _size_beside_bytes(self) -> list[str]:
        """Find the content's whole size in a column named `size`, if another has the bytes sent."""
        sent = self._roles.get("size")
        ids = values.whole_responses(self._sample[self._roles["id"][0]], None)
        return [
            name
            for name, found in self._free().items()
            if sent
            and names.plain(name) == "size"
            and values.is_steady(found, ids)
            and values.typical(found) > values.typical(self._sample[sent[0]])
        ][:1]

    def _host(self, free: Sample) -> list[str]:
        if named := list(names.ranked("host", matching(values.DOMAIN, free)))[:1]:
            return named
        sizes = self._roles.get("size")
        for name in matching(values.DOMAIN, free, 0.8):
            is_host = names.plain(name.rpartition(".")[2]) in ("host", "hostname")
            is_client = {*names.words(name)} & {"client", "remote", "upstream", "agent", "source"}
            if is_client or not (is_host or name.isdecimal()):
                continue
            is_site = len(set(free[name])) <= _FEW_HOSTS or matching(values.ADDRESS, free)
            is_numbered = varies(free[name]) and not varies(
                [re.sub(r"\d", "", h) for h in free[name]]
            )
            is_machine = is_numbered or _SHIPPERS & {*self._sample}
            if names.plain(name) == "host" and is_site and not is_machine:
                return [name]
            if sizes and values.tells_sizes_apart(
                free[name], self._contents(), self._sample[sizes[0]]
            ):
                return [name]
        return []

    def _contents(self) -> list[str]:
        status = self._roles.get("status")
        statuses = self._sample[status[0]] if status else None
        return values.whole_responses(self._sample[self._roles["id"][0]], statuses)


def _filled(found: Sequence[str]) -> int:
    return len(present(found))


def _never_repeats(found: Sequence[str]) -> bool:
    """Tell whether a column seems to identify the rows: all its values differ, and are not URLs."""
    return len(set(found)) >= max(len(found), 20) and not mostly(values.URL, found)
