"""Renders a plan as one HTML page, which loads nothing and runs no script."""

import datetime
import functools
import shlex
from importlib.metadata import version
from pathlib import Path

import jinja2

from cdn_core.scenario.units import spell_size
from cdn_core.terminal.console import printable
from edgecdn.planner.output import charts, wording
from edgecdn.planner.result import PlanResult

_WORDINGS = "counted", "duration", "mix", "percent", "rate"


def report_text(plan: PlanResult, scenario_file: str | Path | None) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("edgecdn.planner.output", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        **{name: getattr(wording, name) for name in _WORDINGS},
        "printable": printable,
        "size": spell_size,
        "number": "{:,}".format,
        "exactly": wording.price,
        "price": functools.partial(wording.price, currency=plan.assumptions.currency),
    }
    shown = [each for each in (plan.runner_up or plan).fleet if each.count]
    servers = sum(each.count for each in shown)
    best = next(point for point in plan.curve if point.servers == servers)
    began = None
    if wording.is_dated(plan.log.start):
        began = datetime.datetime.fromtimestamp(plan.log.start, datetime.UTC)
    return templates.get_template("report.html").render(
        plan=plan,
        terms=plan.assumptions,
        headline=wording.headline(plan),
        explanation=wording.explanation(plan),
        warnings=wording.warnings(plan),
        trials=wording.trials(plan),
        notes=wording.other_notes(plan),
        viewer_rate=wording.viewer_rate(plan),
        fleet_table=wording.fleet_table(plan),
        zone_table=wording.zone_table(plan),
        unused_classes=wording.unused_classes(plan),
        comparison=wording.comparison(plan),
        with_edges=wording.with_edges(plan),
        shown=shown,
        best=best,
        began=began,
        files=[Path(file).name for file in plan.log.files],
        scenario_file=scenario_file and shlex.quote(str(scenario_file)),
        traffic_chart=charts.traffic(plan, began),
        cost_chart=charts.cost(plan, best),
        offload_chart=charts.offload(plan, best),
        version=version("edgecdn"),
    )
