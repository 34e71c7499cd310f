"""Draws the paper's five figures from edgecdn's own results."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cdn_core.workload.demand import Floats
from edgecdn.figures.style import COLOURS, GREY, panels
from edgecdn.studies.predicting import Prediction
from edgecdn.studies.results import SimulationResult

_RANK = "content, by popularity"
_LOSS_RATE = "loss rate γ"
_DOTS: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 2.5, "alpha": 0.7}


class StaticCase(NamedTuple):
    """One scenario with a static placement, as simulated and as predicted by two models."""

    simulated: SimulationResult
    mean_field: Prediction
    averaged: Prediction


def class_model(path: Path, case: StaticCase, laws: Mapping[int, Floats]) -> None:
    """Draw figure 1. `laws` maps the first content of each class to its simulated law of Z."""
    with panels(path, 2) as (left, right):
        for number, ((first, law), colour) in enumerate(zip(laws.items(), COLOURS, strict=False)):
            left.plot(case.mean_field.distribution(first)[: len(law)], color=colour)
            left.plot(law, color=colour, **_DOTS | {"markersize": 4}, label=f"class {number + 1}")
        left.plot([], color=GREY, label="mean field")
        left.set(xlabel="available replicas Z", ylabel="probability", xlim=(-0.5, 40))
        left.set_title("Distribution of Z, simulated and predicted")
        left.legend()
        _losses(right, case, COLOURS[0], "simulated")
        _finish_losses(right, "Loss rates", "linear")


def zipf_models(path: Path, cases: Mapping[str, StaticCase]) -> None:
    """Draw figure 2: available replicas and loss rates under the proportional placement."""
    with panels(path, 2) as (left, right):
        for (name, case), colour in zip(cases.items(), COLOURS, strict=False):
            simulated = case.simulated.contents.mean_available
            left.plot(_ranks(simulated), simulated, color=colour, label=name, **_DOTS)
            left.plot(_ranks(simulated), case.mean_field.contents.mean_available, color=colour)
            _losses(right, case, colour, name)
        left.plot([], color=GREY, label="mean field")
        left.set(xlabel=_RANK, ylabel="E[Z]", xscale="log", yscale="log")
        left.set_title("Available replicas under proportional placement")
        left.legend()
        _finish_losses(right, "Loss rates under proportional placement", "linear")


def optimized(path: Path, cases: Mapping[str, Mapping[str, StaticCase]]) -> None:
    """Draw figure 3: the loss rates under each placement."""
    with panels(path, len(cases)) as all_axes:
        for axes, (name, placements) in zip(all_axes, cases.items(), strict=True):
            for (placement, case), colour in zip(placements.items(), COLOURS, strict=False):
                _losses(axes, case, colour, placement)
            _finish_losses(axes, f"Loss rates by placement, {name}", "log")
            axes.set_ylim(1e-5, 3)


def adaptive(path: Path, results: Mapping[str, SimulationResult]) -> None:
    """Draw figure 4: the loss rates and the replicas at which the adaptive schemes settle."""
    with panels(path, 2) as (left, right):
        for name, result in results.items():
            contents, ranks = result.contents, _ranks(result.contents.rates)
            tens = (column.reshape(-1, 10).mean(1) for column in (ranks, contents.loss_rates))
            left.plot(*tens, "o-", markersize=3, label=name)
            right.plot(ranks, contents.replicas, label=name)
        left.set_ylim(bottom=0)
        left.set(
            xlabel=_RANK, ylabel=_LOSS_RATE, title="Stationary loss rates, by tens of contents"
        )
        right.set(xlabel=_RANK, ylabel="replicas D", xscale="log", yscale="log")
        right.set_title("Stationary replicas")
        right.legend()


def adaptation_speed(path: Path, results: Mapping[str, SimulationResult], until: float) -> None:
    """Draw figure 5: the replicas of the most and the least popular contents over time."""
    with panels(path, 2) as (left, right):
        for name, result in results.items():
            series = result.series
            # LFL is dashed because it coincides with LRL until every content has had a loss.
            line = "--" if name == "lfl" else "-"
            left.plot(series.time, series.top_replicas, line, label=name)
            right.plot(series.time, series.bottom_replicas, line, label=name)
        for axes, which in ((left, "most"), (right, "least")):
            axes.set(xlabel="time, in mean services", ylabel="mean replicas", xlim=(0, until))
            axes.set_title(f"The 10% {which} popular contents")
        right.legend(loc="lower right", ncols=2)


def _ranks(values: Floats) -> Floats:
    return np.arange(1.0, len(values) + 1)


def _losses(axes: Any, case: StaticCase, colour: str, name: str) -> None:
    simulated = case.simulated.contents.loss_rates
    axes.plot(_ranks(simulated), simulated, color=colour, label=name, **_DOTS)
    axes.plot(_ranks(simulated), case.mean_field.contents.loss_rates, color=colour, linewidth=1)
    axes.plot(_ranks(simulated), case.averaged.contents.loss_rates, "--", color=colour, linewidth=1)


def _finish_losses(axes: Any, title: str, scale: str) -> None:
    axes.plot([], color=GREY, linewidth=1, label="mean field")
    axes.plot([], "--", color=GREY, linewidth=1, label="averaged model")
    if scale == "log":
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel=_RANK, ylabel=_LOSS_RATE, title=title)
    axes.legend(loc="upper left", ncols=2 if scale == "log" else 1)
