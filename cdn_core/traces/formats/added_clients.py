"""Finds the client's address in the lines of a fixed layout.

The address is extracted apart from the other fields, and only for a scenario with zones, so that
any other reading keeps its speed.
"""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from cdn_core.errors import InputError
from cdn_core.traces.addresses import address_in
from cdn_core.traces.block import Block
from cdn_core.traces.formats.added_fields import after_label
from cdn_core.traces.formats.layout import QUOTED, Layout, LayoutWrapper
from cdn_core.traces.roles.client_columns import client_column
from cdn_core.traces.roles.values import mostly

_PATTERNS = {
    "squid": [r"^\s*\S+\s+\S+\s+(\S+)"],
    "s3": [r"^[^\]]*\] (\S+)"],
    "alb": [r"^(?:[a-z0-9]+ )?\S+ \S+ (\S+):[0-9]+ \S+ -?[0-9.]+ "],
    "haproxy": [r"(\S+):[0-9]+ \[[0-9]{2}/"],
    # Istio logs the downstream's address. Envoy's own format has only X-Forwarded-For.
    "envoy": [r'" \S+ \S+ \S+ (\S+):[0-9]+ \S+ \S+$', r' [0-9]+ [0-9-]+ [0-9-]+ "([^"]*)"'],
    "caddy": [rf'"{key}": ?"([^"]*)"' for key in ("client_ip", "remote_ip", "remote_addr")],
    "iis": [r"^([^,]*),"],
    "akamai": [r" (\S+) -?[0-9]{1,3} (?i:HTTP)\S* "],
    "cloudfront-bare": [r"^(?:[^\t]*\t){4}([^\t]*)"],
    "cloudfront-real-time": [r"^[^\t]*\t([^\t]*)"],
    "xferlog": [r" [0-9:]{8} [0-9]{4}\s+[0-9]+\s+(\S+)"],
}
"""Where each layout of `vendor_lines`, which names the sources, has the client. The first pattern
that matches a line counts.
"""
_LIST = r'(?:[^\s",]+, )*[^\s"]+'
_FIELD = rf"(?:[\w-]+=)?{QUOTED}|\[[A-Za-z][^\]]*\]|\{{[^}}]*\}}|{_LIST}"
_LABELLED = re.compile(r"([A-Za-z][\w-]*)=(.*)|\[([A-Za-z-]+) (.*)\]")
_TIME = r"[0-9]{1,4}[/-]\w+[/-][0-9]{2,4}[:T ][0-9]"
_USUAL_PLACE = 3
"""In Common Log Format, the client is this many words before the time."""
_LINE = pl.col("line")
_FIRST_WORD = _LINE.str.extract(rf'^"?({_LIST})')
_USUAL_WORD = _LINE.str.extract(r'([^\s"]+) \S+ \S+ \[[0-9]')


class WithClients(LayoutWrapper):
    """A layout that reads what `layout` reads, and the client as well."""

    def __init__(self, layout: Layout, sample: Sequence[str], chosen: str | None) -> None:
        super().__init__(layout)
        self._name, self._client = _field_of(layout.format, sample, chosen)

    @property
    def columns(self) -> Mapping[str, str]:
        return {**self.inner.columns, **({"client": self._name} if self._name else {})}

    def records(self, block: Block) -> pl.DataFrame:
        records = self.inner.records(block)
        if self._client is None:
            return records
        lines = block.lines.filter(~block.lines.str.starts_with("#"))
        return records.hstack(pl.DataFrame({"line": lines}).select(client=self._client))


def _field_of(format: str, sample: Sequence[str], chosen: str | None) -> tuple[str, pl.Expr | None]:
    """Return the field's number or label, which is empty if the layout fixes it, and its text."""
    if not chosen and format != "clf":
        patterns = _PATTERNS.get(format)
        return "", pl.coalesce(_LINE.str.extract(each) for each in patterns) if patterns else None
    if chosen and format == "caddy":
        return chosen, _LINE.str.extract(rf'(?i)"{pl.escape_regex(chosen)}": ?\[?"([^"]*)"')
    if not chosen and (before := _before_the_time(sample)) is not None:
        return "", before
    fields = _fields(sample)
    if chosen and chosen.isdecimal() and chosen not in fields:
        raise InputError(f"client_column: its lines have no field {chosen}")
    if (name := client_column(fields, chosen)) is None:
        return "", _USUAL_WORD  # The sample may have only hosts' names.
    if name.isdecimal():
        return name, _LINE.str.extract_all(_FIELD).list.get(int(name) - 1, null_on_oob=True)
    return name, after_label(name)


def _fields(sample: Sequence[str]) -> dict[str, list[str]]:
    """Return the fields by their numbers, and those like `client=…` by their labels too."""
    fields: dict[str, list[str]] = {}
    for line in sample:
        for number, text in enumerate(re.findall(_FIELD, line[:4000])[:60], start=1):
            labelled = _LABELLED.fullmatch(text)
            # A label like `upstream=` may rule a field out, so its number alone shows no values.
            fields.setdefault(str(number), []).append("" if labelled else text)
            if labelled:
                label, value = (part for part in labelled.groups() if part is not None)
                fields.setdefault(label, []).append(value)
    return fields


def _before_the_time(sample: Sequence[str]) -> pl.Expr | None:
    """Find the word before the time that has addresses, in a variant of Common Log Format.

    An address that hardly varies may be the server's own, and counts only in the usual place.
    """
    time = rf"\[{_TIME}" if mostly(rf".*\s\[{_TIME}.*", sample, 0.25) else f'"?{_TIME}'
    found = (re.match(rf"(.*?)\s{time}", _without_prefix(line[:1000])) for line in sample)
    heads = [re.findall(_LIST, match[1]) for match in found if match]
    usual = min(max(map(len, heads), default=0), _USUAL_PLACE)
    addresses = {
        back: [head[-back] for head in heads if len(head) >= back and address_in(head[-back])]
        for back in sorted(range(1, 6), key=lambda back: back != usual)
    }
    varying = [back for back, each in addresses.items() if len({*each}) > max(len(each) / 20, 1)]
    if not (varying or addresses.get(usual)):
        return None
    back = varying[0] if varying else usual
    rest = rf'"?(?:\s+\S+){{{back - 1}}}\s+{time}'
    if all(re.match(rf'"?{_LIST}{rest}', line) for line in sample):
        return _FIRST_WORD
    return _LINE.str.extract(f"({_LIST}){rest}")


def _without_prefix(line: str) -> str:
    """Remove syslog's prefix, which ends in a program's name and a colon, and names a server."""
    return re.sub(r'^[^"]*?\s[\w./-]+(?:\[\d+\])?: ', "", line)
