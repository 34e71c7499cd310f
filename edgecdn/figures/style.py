"""The colours and the Matplotlib settings that all figures share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import matplotlib as mpl
from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart, and then a few more.
COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000"),
    *("#8C6D31", "#7B4FA3", "#999999", "#B5B800"),
)
GREY = "#666666"

_STYLE: Any = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": mpl.cycler(color=COLOURS),  # type: ignore[attr-defined]
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.dpi": 140,
}


@contextlib.contextmanager
def panels(
    path: Path | TextIO, count: int = 1, height: float = 4.2, width: float = 5.8
) -> Iterator[Any]:
    """Yield `count` axes side by side, and save the figure to `path` when the block ends.

    If `path` is a text stream, it receives SVG that can be embedded in a page.
    """
    with mpl.rc_context(_STYLE):
        figure = Figure(figsize=(width * count, height), layout="constrained")
        yield figure.subplots(1, count)
        if isinstance(path, Path):
            figure.savefig(path)
            return
        with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "edgecdn"}):
            unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            figure.savefig(path, format="svg", metadata=unsigned)


def literal(text: object) -> str:
    """Escape a user's text, which Matplotlib would read as mathematics between dollar signs."""
    return str(text).replace("$", r"\$")
