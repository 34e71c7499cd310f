"""The object that `edgecdn.plan` returns: a plan's figures, and the methods that save them."""

from pathlib import Path

from edgecdn.planner.output.scenario_file import scenario_text
from edgecdn.planner.result import PlanResult


class Plan(PlanResult):
    """A plan that can write itself to files.

    The modules in `output` format a `PlanResult`, so the methods that call them live above both.
    """

    def save_scenario(self, path: str | Path) -> None:
        """Write the fleet as a scenario file that `simulate` and `up` run from any directory."""
        Path(path).write_text(scenario_text(self), "utf-8", "surrogateescape")

    def save_report(self, path: str | Path, scenario_file: str | Path | None = None) -> None:
        """Write the report as one HTML page. It ends with the commands that run `scenario_file`."""
        # Only a report needs Matplotlib, which is slow to import.
        from edgecdn.planner.output.report import report_text

        Path(path).write_text(report_text(self, scenario_file), "utf-8", "backslashreplace")
