"""The page at `/`, for whoever runs this edge: what it has served, and why it gets no traffic."""

import functools
import html
import math
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from string import Template

from starlette.responses import HTMLResponse, Response

from cdn_core.http_caching.cache_keys import without_query
from edge_server.link_state import CAPPED, JOINED, LinkState
from edge_server.statistics import Statistics
from edge_server.storage.monthly_quota import MonthlyQuota

_HEADERS = {
    "content-security-policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    "cache-control": "no-store",
}
_QUIET_SECONDS = 60
_UNITS = "B", "kB", "MB", "GB", "TB", "PB", "EB"
_ADVICE = {
    "not joined": "It keeps trying. Check --coordinator, --tls-ca and the network.",
    "not admitted": "It keeps trying.",
    "revoked": "Ask the operator for a new key, and start it again with that.",
    "set aside": "It will be tried again at {until}, and gets viewers once it passes.",
    CAPPED: "It returns by itself at {until}, or when it is started with a higher --monthly-cap.",
}


def status_page(statistics: Statistics, link: LinkState, quota: MonthlyQuota) -> Response:
    stats, status = statistics.stats(), link.status
    cap = f" of {_size(quota.cap)}" if quota.cap else ""
    served = [
        (f"Sent in {quota.month} (UTC)", _size(quota.sent_bytes) + cap),
        ("Sent since it started", _size(stats["sent_bytes"])),
        ("Responses to viewers, with the coordinator's probes", stats["served"] + stats["passed"]),
        ("Responses that a viewer left or paused", stats["abandoned"]),
        ("Copies for other edges", stats["uploaded"]),
        ("Requests that it sent on to the data center", stats["refused"]),
    ]
    latest = [
        (without_query(name), f"{_size(sent)} at {_time(at, '%X')}")
        for at, name, sent in reversed(statistics.latest)
    ]
    held = [
        ("Contents stored", f"{stats['replicas']:,} ({_size(stats['stored_bytes'])})"),
        (
            "Copies that arrived, and that failed",
            "{arrived:,}, {failed:,}".format(**stats["copies"]),
        ),
        ("Streams in use", f"{stats['busy_streams']:,} of {stats['streams']:,}"),
    ]
    if stats["zones"]:
        held.append(("Zone", ", ".join(stats["zones"])))
    headline, why = _headline_and_reason(link, stats["replicas"], statistics.copy_failure)
    until = _time(status.until or 0, "%F %X")
    texts = {
        "name": stats["node"],
        "mood": "well" if status.name == JOINED else "",
        "headline": headline,
        "why": why,
        "next": _ADVICE.get(status.name, "").format(until=until),
    }
    tables = {"served": served, "latest": latest or [("None yet", "")], "held": held}
    page = _template().substitute(
        {key: html.escape(text) for key, text in texts.items()},
        **{key: _rows(rows) for key, rows in tables.items()},
    )
    return HTMLResponse(page.encode(errors="replace"), headers=_HEADERS)


def _headline_and_reason(link: LinkState, replicas: int, copy_failure: str) -> tuple[str, str]:
    status = link.status
    if status.name != JOINED:
        return f"No traffic: {status.name}", f"Why: {status.why}."
    # An edge cannot tell probes from viewers, so the coordinator says when the last viewer came.
    if link.quiet_seconds is not None and link.quiet_seconds < _QUIET_SECONDS:
        return "Serving", "It has joined, and viewers are being sent here."
    if not replicas:
        why = "It has joined. The coordinator sends it contents as viewers ask for them."
        if copy_failure:
            why = f"It has joined, but its last copy failed: {copy_failure}."
        return "No traffic: nothing stored yet", why
    return "No traffic: no demand", "All is well. No viewer has been sent here in the last minute."


@functools.cache
def _template() -> Template:
    return Template(Path(__file__).with_name("status.html").read_text(encoding="utf-8"))


def _rows(rows: Iterable[tuple[str, object]]) -> str:
    def cell(value: object) -> str:
        return f"<td>{html.escape(f'{value:,}' if isinstance(value, int) else str(value))}</td>"

    return "".join(f"<tr>{cell(label)}{cell(value)}</tr>" for label, value in rows)


def _size(count: int) -> str:
    power = int(math.log10(max(count, 1) * 1.0005) // 3)
    return f"{count / 1000**power:.3g} {_UNITS[power]}"


def _time(wall: float, style: str) -> str:
    return f"{datetime.fromtimestamp(wall, UTC):{style}} UTC"
