"""A comparison as a picture: a ranking, or a line for each policy over a sweep."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from edgecdn.figures.style import COLOURS, GREY, literal, panels
from edgecdn.studies.comparing import Comparison, Row

_LABEL = "origin load: losses and copies from the data center, per request"


def draw_comparison(comparison: Comparison, path: Path) -> None:
    rows = comparison.rows
    if rows[0].settings:
        with panels(path, width=8, height=4.8) as axes:
            _draw_sweep(axes, rows)
    else:
        with panels(path, width=8, height=1.5 + 0.32 * len(rows)) as axes:
            _draw_ranking(axes, rows)


def _draw_ranking(axes: Any, rows: list[Row]) -> None:
    loads, margins = _loads(rows)
    places, losses = np.arange(len(rows)), [row.result.inefficiency for row in rows]
    if _spans_decades(rows):
        axes.set_xscale(**_log_scale(rows))
        axes.errorbar(
            loads,
            places,
            xerr=margins,
            fmt="o",
            capsize=3,
            label="origin load, with its 95% interval",
        )
        axes.plot(losses, places, "x", color=COLOURS[1], label="losses alone")
    else:
        axes.barh(places, losses, label="losses")
        axes.barh(places, loads - losses, left=losses, xerr=margins, label="copies")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    if rows[0].result.floor > loads.max() / 1e4 and not rows[0].result.scenario.traffic.is_replay:
        axes.axvline(rows[0].result.floor, color=GREY, linestyle=":", label="Erlang floor")
    axes.set_yticks(places, [literal(row.policy) for row in rows])
    axes.set(xlabel=_LABEL, ylim=(len(rows) - 0.4, -0.6))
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
        drawn.lines[0].set_clip_on(False)  # A zero lies on the edge.
    if _spans_decades(rows):
        axes.set_yscale(**_log_scale(rows))
    else:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_ylim(bottom=0)
    if min(row.result.origin_load for row in rows) == 0:
        axes.set_ylim(bottom=0)
    axes.set(xlabel=literal(key), ylabel="origin load, with 95% intervals")
    axes.figure.legend(loc="outside right upper")


def _loads(rows: list[Row]) -> tuple[Any, Any]:
    loads = np.array([row.result.origin_load for row in rows])
    return loads, abs(np.array([row.result.origin_load_interval for row in rows]).T - loads)


def _log_scale(rows: list[Row]) -> dict[str, Any]:
    """A logarithmic axis has no place for zero, so with one it turns linear at the bottom."""
    values = [value for _, _, each in rows for value in (each.origin_load, each.inefficiency)]
    if min(values) > 0:
        return {"value": "log"}
    least = min(value for value in values if value > 0)
    return {"value": "symlog", "linthresh": 10 ** math.floor(math.log10(least)), "linscale": 0.5}


def _spans_decades(rows: list[Row]) -> bool:
    loads = [row.result.origin_load for row in rows if row.result.origin_load > 0]
    return bool(loads) and max(loads) > 30 * min(loads)
