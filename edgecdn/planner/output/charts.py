"""Draws the charts of a plan's report as SVG.

The report embeds them without escaping, so they must never contain text from the user or the log.
"""

import datetime
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import dates, ticker

from edgecdn.figures.style import COLOURS, GREY, panels
from edgecdn.planner.billing import INTERVAL
from edgecdn.planner.output.wording import figure, money, rate, with_edges
from edgecdn.planner.result import CurvePoint, PlanResult

_BLUE, _ORANGE, _PALE = COLOURS[0], COLOURS[1], "#A3ADB7"
_FEW_POINTS = 12
"""A series with at most this many points gets markers, since a single point draws no line."""
_TALLEST_BAR = 2
"""The cost without edges is cut off at this many times the next highest, to keep those readable."""
_LEAST_MARGIN = 0.002
"""The axis of the offload reaches at least this far beyond its data, even if they are all equal."""


def traffic(plan: PlanResult, began: datetime.datetime | None) -> str:
    shown = plan.runner_up or plan
    rates, p95 = shown.bits_per_second, shown.p95_bits_per_second
    seconds = INTERVAL * (np.arange(len(rates.before)) + 0.5)
    times = dates.date2num(began) + seconds / 86_400 if began else seconds / 3600  # type: ignore[no-untyped-call]
    lines = (
        ("Without edges", rates.before, p95.before, _PALE, GREY),
        (with_edges(plan).capitalize(), rates.after, p95.after, _BLUE, _BLUE),
    )

    def draw(axes: Any) -> None:
        marker = "o" if len(times) <= _FEW_POINTS else ""
        for label, values, level, colour, dark in lines:
            axes.fill_between(times, values, color=colour, alpha=0.25, linewidth=0)
            axes.plot(times, values, color=colour, linewidth=1.2, marker=marker, label=label)
            text = f"95th percentile: {rate(level)}"
            axes.axhline(level, color=dark, linewidth=1, linestyle="--", label=text, zorder=3)
        if began:
            axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(tz=datetime.UTC))  # type: ignore[no-untyped-call]
            formatter = dates.ConciseDateFormatter(locator, datetime.UTC, show_offset=False)  # type: ignore[no-untyped-call]
            formatter.formats[2] = "%d %b"
            axes.xaxis.set_major_formatter(formatter)
        axes.set_xlabel("Time (UTC)" if began else "Hours from the start of the log")
        axes.yaxis.set_major_formatter(lambda value, _: rate(value) if value else "0")
        axes.margins(x=0.05 if marker else 0)
        axes.set_ylim(bottom=0)

    return _svg(draw, columns=2)


def cost(plan: PlanResult, best: CurvePoint) -> str:
    def draw(axes: Any) -> None:
        places, totals = range(len(plan.curve)), [point.monthly_cost for point in plan.curve]
        servers = [point.server_cost for point in plan.curve]
        bills = np.subtract(totals, servers)
        axes.bar(places, servers, 0.6, color=_BLUE, label="Edge servers")
        label = "The origin's bill" + ", and traffic between zones" * bool(plan.zones)
        tops = axes.bar(places, bills, 0.6, servers, color=_PALE, label=label)
        top = min(max(totals), _TALLEST_BAR * max(totals[1:]))
        for bar in tops:
            bar.set_height(min(bar.get_height(), top))
        texts = [money(total) + " (cut off)" * (total > top) for total in totals]
        labels = [
            axes.annotate(
                text,
                (place, min(total, top)),
                (0, 2),
                textcoords="offset points",
                ha="center",
                va="bottom",
            )
            for place, total, text in zip(places, totals, texts, strict=True)
        ]
        chosen = 0 if plan.runner_up else plan.curve.index(best)
        names = [f"{point.servers:,}" for point in plan.curve]
        names[chosen] += "\ncheapest" if plan.runner_up else "\nthis plan"
        axes.set_xticks(places, names)
        for text in (labels[chosen], axes.get_xticklabels()[chosen]):
            text.set_fontweight("bold")
        axes.set(xlabel="Edge servers", ylabel="Monthly cost", ylim=(0, 1.15 * top or 1))
        axes.yaxis.set_major_formatter(lambda value, _: figure(value))
        axes.grid(visible=False, axis="x")

    return _svg(draw, columns=2)


def offload(plan: PlanResult, best: CurvePoint) -> str:
    def draw(axes: Any) -> None:
        points = plan.curve[1:]  # No servers offload nothing, which would only stretch the axis.
        servers = [point.servers for point in points]
        for name, label, style in (
            ("byte_offload", "edgecdn", {"color": _BLUE, "marker": "o", "markersize": 4}),
            ("lru_byte_offload", "Plain LRU caches", {"color": _ORANGE, "linewidth": 3.5}),
            ("byte_offload_bound", "The most possible", {"color": "black", "linestyle": ":"}),
        ):
            values = [getattr(point, name) for point in points]
            axes.plot(servers, values, label=label, zorder=2 if "lru" in name else 3, **style)
        if not plan.runner_up:
            ring = {"color": _BLUE, "markersize": 12, "fillstyle": "none"}
            axes.plot(best.servers, best.byte_offload, "o", label="This plan", **ring)
        if target := plan.assumptions.target:
            axes.axhline(target, color=GREY, linewidth=1, linestyle="--", label="Target")
        low, high = axes.dataLim.intervaly
        room = max(0.08 * (high - low), _LEAST_MARGIN)
        axes.set(xlabel="Edge servers", ylabel="Byte offload", ylim=(low - room, high + room))
        ticks = ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low - room, high + room)
        axes.set_yticks(
            [tick for tick in ticks if low - room <= tick <= min(high + room, 1 + 1e-9)]
        )
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.yaxis.set_major_formatter(lambda value, _: f"{round(100 * value, 2) + 0:g}%")

    return _svg(draw, columns=5)


def _svg(draw: Callable[[Any], None], columns: int) -> str:
    with panels(text := io.StringIO(), height=2.6, width=7.4) as axes:
        draw(axes)
        above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
        axes.legend(ncols=columns, columnspacing=1, handletextpad=0.5, **above)
    return text.getvalue()[text.getvalue().index("<svg") :]
