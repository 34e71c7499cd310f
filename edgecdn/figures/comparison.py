"""Draws a comparison: a ranking of the policies, or a line for each policy over a sweep."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from edgecdn.figures.style import COLOURS, GREY, literal, panels
from edgecdn.studies.comparing import Comparison, Row

_LOAD = "origin load: losses and copies from the data center, per request"
_BYTES = "origin's share of the bytes: 1 − byte offload"


def draw_comparison(comparison: Comparison, path: Path) -> None:
    rows = comparison.rows
    if rows[0].settings:
        with panels(path, width=8, height=4.8) as axes:
            _draw_sweep(axes, rows)
    else:
        with panels(path, width=8, height=1.5 + 0.32 * len(rows)) as axes:
            _draw_ranking(axes, rows)


def _draw_ranking(axes: Any, rows: list[Row]) -> None:
    (loads, margins), first, by_bytes = _loads(rows), rows[0].result, _by_bytes(rows)
    places, losses = np.arange(len(rows)), [row.result.inefficiency for row in rows]
    name = "origin's share" if by_bytes else "origin load"
    if _spans_decades(rows):
        axes.set_xscale(**_log_scale(rows))
        label = f"{name}, with its 95% interval"
        axes.errorbar(loads, places, xerr=margins, fmt="o", capsize=3, label=label)
        if not by_bytes:
            axes.plot(losses, places, "x", color=COLOURS[1], label="losses alone")
    else:
        if by_bytes:
            axes.barh(places, loads, xerr=margins, label=f"{name}, with its 95% interval")
        else:
            axes.barh(places, losses, label="losses")
            axes.barh(places, loads - losses, left=losses, xerr=margins, label="copies")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    shares = [1 - row.result.byte_offload for row in rows]
    if not np.allclose(shares, loads):
        axes.plot(shares, places, "d", color=COLOURS[2], label="origin's share of the bytes")
    if (least := 1 - first.byte_offload_bound) > loads.max() / 1e4:
        axes.axvline(least, color=GREY, linestyle="--", label="bound on the bytes")
    if first.floor > loads.max() / 1e4 and not (by_bytes or first.scenario.traffic.is_replay):
        axes.axvline(first.floor, color=GREY, linestyle=":", label="Erlang floor")
    axes.set_yticks(places, [literal(row.policy) for row in rows])
    axes.set(xlabel=_BYTES if by_bytes else _LOAD, ylim=(len(rows) - 0.4, -0.6))
    axes.figure.legend(loc="outside upper right", ncols=3)


def _draw_sweep(axes: Any, rows: list[Row]) -> None:
    key, *other_keys = rows[0].settings
    is_numeric = all(type(row.settings[key]) in (int, float) for row in rows)
    lines: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row.settings[key]) if is_numeric else rows:
        name = ", ".join([row.policy, *(f"{k}={row.settings[k]}" for k in other_keys)])
        lines.setdefault(name, []).append(row)
    for name, line in lines.items():
        values = [row.settings[key] if is_numeric else literal(row.settings[key]) for row in line]
        loads, margins = _loads(line)
        drawn = axes.errorbar(values, loads, margins, fmt="o-", capsize=3, label=literal(name))
        drawn.lines[0].set_clip_on(False)  # Otherwise the axis would cut a marker at zero in half.
    least = np.array([1 - row.result.byte_offload_bound for row in line])
    if _by_bytes(rows) and not other_keys and least.min() > _loads(rows)[0].max() / 1e4:
        axes.plot(values, least, "--", color=GREY, label="bound")
    if _spans_decades(rows):
        axes.set_yscale(**_log_scale(rows))
    else:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_ylim(bottom=0)
    if _loads(rows)[0].min() == 0:
        axes.set_ylim(bottom=0)
    name = "origin's share of the bytes" if _by_bytes(rows) else "origin load"
    axes.set(xlabel=literal(key), ylabel=f"{name}, with 95% intervals")
    axes.figure.legend(loc="outside right upper")


def _by_bytes(rows: list[Row]) -> bool:
    return all(row.result.scenario.cluster.fleet for row in rows)


def _loads(rows: list[Row]) -> tuple[Any, Any]:
    """Return the origin's share in each row, and the margins of its interval below and above."""
    if _by_bytes(rows):
        offloads = np.array([row.result.byte_offload for row in rows])
        intervals = np.array([row.result.byte_offload_interval for row in rows]).T
        return 1 - offloads, abs(intervals - offloads)[::-1]
    loads = np.array([row.result.origin_load for row in rows])
    return loads, abs(np.array([row.result.origin_load_interval for row in rows]).T - loads)


def _log_scale(rows: list[Row]) -> dict[str, Any]:
    """Return settings for a log axis, which turns linear near zero if a value is zero."""
    values = [*_loads(rows)[0], *(row.result.inefficiency for row in rows)]
    if min(values) > 0:
        return {"value": "log"}
    least = min(value for value in values if value > 0)
    return {"value": "symlog", "linthresh": 10 ** math.floor(math.log10(least)), "linscale": 0.5}


def _spans_decades(rows: list[Row]) -> bool:
    """Tell whether the rows differ so widely that they need a logarithmic axis."""
    loads = [load for load in _loads(rows)[0].tolist() if load > 0]
    return bool(loads) and max(loads) > 30 * min(loads)
