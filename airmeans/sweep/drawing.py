"""What the sweep's figures share: their look, their medians, and how they are saved."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from airmeans.sweep.folder import FIGURE_FORMATS, SweepFolder
from airmeans.sweep.task import Result
from common.arrays import Floats
from common.storage import replacing

PAGE_WIDTH_IN = 7.16  # two columns of an IEEE paper
POOLED = "pooled k-means"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")

_STYLE: dict[str, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.4,
    "grid.color": "0.88",
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.dpi": 200,
}


@contextlib.contextmanager
def saved_figure(
    folder: SweepFolder, name: str, width_in: float, height_in: float
) -> Iterator[Figure]:
    # Only the paper's figures hold no text of the user's, which must not be read as TeX.
    style = _STYLE | {"text.parse_math": folder.grid.kind == "paper"}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width_in, height_in), layout="constrained")
        yield figure
        (folder.path / name).parent.mkdir(exist_ok=True)
        for kind in FIGURE_FORMATS:
            with replacing(folder.path / f"{name}.{kind}") as file:
                undated = {"CreationDate": None} if kind == "pdf" else None
                figure.savefig(file, format=kind, metadata=undated)


def quartiles(by_seed: Floats | Sequence[float]) -> Floats:
    """The lower quartile, the median and the upper quartile, along the first axis."""
    return np.asarray(np.percentile(by_seed, [25, 50, 75], axis=0))


def curves(results: Sequence[Result], score: str) -> tuple[Floats, Floats]:
    """Rounds, and `score` as (seeds, rounds). A run that stopped early keeps its last value."""
    both = (np.array([result.round, result.curve(score)]) for result in results)
    known = [each for each in (x[:, np.isfinite(x[1])] for x in both) if each.size]
    rounds = max((each[0] for each in known), key=lambda r: r[-1], default=np.zeros(0))
    return rounds, np.array([np.interp(rounds, *each) for each in known])


def draw_spread(axes: Axes, x: Floats, by_seed: Floats, colour: Any, **line: Any) -> None:
    """The median as a line, in a band between the quartiles."""
    low, median, high = quartiles(by_seed)
    axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.plot(x, median, color=colour, **line)


def use_log_scale(axes: Axes, which: str = "y", steps: Sequence[float] = (1, 2, 5)) -> None:
    """With plain numbers at `steps` times each power of ten; the default ones need TeX."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.yaxis if which == "y" else axes.xaxis
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(_tick_text)
    axis.set_minor_formatter(NullFormatter())


def _tick_text(value: float, position: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e8 else f"{value:g}"


def legend_below(figure: Figure, columns: int, title: str | None = None) -> None:
    """One entry for each label in any panel."""
    lines = {
        str(line.get_label()): line
        for axes in figure.axes
        for line in axes.lines
        if line.get_label() and not str(line.get_label()).startswith("_child")
    }
    lines = dict(sorted(lines.items(), key=lambda entry: entry[0] == POOLED))
    # An older matplotlib drops a label that starts with an underscore.
    labels = [f" {label}" if label.startswith("_") else label for label in lines]
    legend = figure.legend(lines.values(), labels, loc="lower center", ncols=columns, title=title)
    # Debian's matplotlib has no "outside" placement, so the room is made by hand.
    share = legend.get_window_extent().y1 / figure.bbox.height
    figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))
