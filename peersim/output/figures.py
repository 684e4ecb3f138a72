"""The style that all figures share, and their files."""

import io
import math
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend

from peersim.errors import ConfigError, offer
from peersim.output.table import Text, join, plain

_UNDATED: dict[str, dict[str, None]] = {
    "png": {},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}
FIGURE_FORMATS = tuple(_UNDATED)

GREY = "#666666"
REFERENCE: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "zorder": 1.5}  # a line to judge by
THRESHOLD: dict[str, Any] = {**REFERENCE, "linestyle": ":", "linewidth": 1}

# Okabe and Ito's colours, less the yellow, which is too faint on paper.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", (0, (4, 1.6)), (0, (1, 1.2)), (0, (5, 1.3, 1, 1.3)))
_MARKERS = "os^DvPX<>"

_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_SLANTED: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
_TITLE = 10  # points
_LABEL = 9
_SMALL = 8
_WIDTHS = {1: 4.8, 2: 6.5, 3: 6.5}  # inches, by columns; 6.5 is the text width of a page
_PANEL_HEIGHT = 1.85  # inches
LONE_PANEL_HEIGHT = 3.1  # inches, with its title
_GAP = 0.06  # inches


class _NotebookFigure(Figure):
    """A figure that a notebook shows even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return as_bytes(self, "png", dpi=110)


def save(figure: Figure, path: str | Path) -> None:
    """Write `figure` in the format that the suffix names, as the same bytes each time."""
    format = Path(path).suffix.lstrip(".").lower()
    if format not in FIGURE_FORMATS:
        raise ConfigError(f"Cannot tell a format from {path}. {offer(FIGURE_FORMATS)}")
    Path(path).write_bytes(as_bytes(figure, format))


def as_bytes(figure: Figure, format: str, dpi: int = 200) -> bytes:
    target = io.BytesIO()
    if isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine):
        # The layout depends on where the axes start, and each drawing moves them.
        for axes in figure.axes:
            place = axes.get_subplotspec()
            if place and axes.get_in_layout():
                axes.set_subplotspec(place)
    # Matplotlib has no arguments for these two, so they are set for this call alone.
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "peersim"}):
        figure.savefig(
            target,
            format=format,
            dpi=dpi,
            bbox_inches="tight",
            pad_inches=0.04,
            metadata=_UNDATED[format],
        )
    return target.getvalue()


def series_style(index: int, **changes: Any) -> dict[str, Any]:
    """Return the keywords of `plot` for a series. Dashes and markers tell it apart in greyscale."""
    colour = _COLOURS[index % len(_COLOURS)]
    return {
        "color": colour,
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": 1.3,
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4,
        "markerfacecolor": "white" if index % 2 else colour,
        "markeredgewidth": 0.9,
        **changes,
    }


def columns_for(panels: int) -> int:
    """Return how many panels to put side by side."""
    return 2 if panels == 4 else min(panels, 3)


def new_figure(
    title: str, panels: int = 1, columns: int | None = None, **grid: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, row by row. `grid` goes to `Figure.subplots`."""
    columns = columns or columns_for(panels)
    rows = math.ceil(panels / columns)
    size = _WIDTHS[columns], LONE_PANEL_HEIGHT if panels == 1 else 0.7 + _PANEL_HEIGHT * rows
    figure = _NotebookFigure(size, layout="constrained")
    FigureCanvasAgg(figure)
    if title:
        figure.suptitle(_fitted(title, size[0], _TITLE), fontsize=_TITLE, **_LITERAL)
    every = list(figure.subplots(rows, columns, squeeze=False, **grid).flat)
    for spare in every[panels:]:
        spare.remove()
    for axes in every[max(panels - columns, 0) : panels]:
        axes.tick_params(labelbottom=True)
    for axes in every[:panels]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_linewidth(0.6)
        axes.tick_params(which="both", labelsize=_SMALL, width=0.6)
        axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set_fontsize(_SMALL)
    return figure, every[:panels]


def label(axes: Axes, *, title: str = "", x: str = "", y: str = "") -> None:
    """Name a panel and its axes. Text is shown as it is, and never read as mathematics."""
    grid = axes.get_gridspec()
    columns = grid.ncols if grid else 1
    width = _WIDTHS[columns] / columns
    axes.set_title(_fitted(title, width, _LABEL), fontsize=_LABEL, **_LITERAL)
    axes.set_xlabel(_fitted(x, width, _LABEL), fontsize=_LABEL, **_LITERAL)
    axes.set_ylabel(_fitted(y, _PANEL_HEIGHT + 0.4, _LABEL), fontsize=_LABEL, **_LITERAL)


def name_ticks(axes: Axes, names: Mapping[float, str], *, slanted: bool = False) -> None:
    """Put named ticks on the horizontal axis."""
    axes.set_xticks(list(names), list(names.values()), **_LITERAL, **(_SLANTED if slanted else {}))
    axes.set_xticks([], minor=True)


def add_footer(figure: Figure, legend: Mapping[str, Artist], *notes: Text) -> None:
    """Lengthen `figure` by a legend and notes, below the panels so that they hide nothing."""
    width, height = figure.get_size_inches()
    inches = figure.dpi_scale_trans
    footer = 0.0
    if note := plain(join(" ", notes)):
        text = figure.text(_GAP, _GAP, _fitted(note, width, _SMALL - 1), transform=inches)
        text.set(fontsize=_SMALL - 1, verticalalignment="bottom", linespacing=1.3, **_LITERAL)
        footer += text.get_window_extent().height / figure.dpi + 2 * _GAP
    if legend:
        box = _legend(figure, legend)
        box.set_bbox_to_anchor((width / 2, footer), inches)
        footer += box.get_window_extent().height / figure.dpi + _GAP
    figure.set_size_inches(width, height + footer)
    share = footer / (height + footer)
    figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))


def _legend(figure: Figure, entries: Mapping[str, Artist]) -> Legend:
    """Add the legend with the fewest rows that fits the figure's width."""
    for rows in range(1, len(entries) + 1):
        legend = figure.legend(
            list(entries.values()),
            [" "] * len(entries),  # Matplotlib would drop a name that starts with "_".
            loc="lower center",
            ncols=math.ceil(len(entries) / rows),
            frameon=False,
            fontsize=_SMALL,
            handlelength=2.8,
            columnspacing=1.5,
            borderaxespad=0,
        )
        for text, name in zip(legend.get_texts(), entries, strict=True):
            text.set(text=_fitted(name, figure.get_figwidth() - 0.6, _SMALL), **_LITERAL)
        if rows == len(entries) or legend.get_window_extent().width <= figure.bbox.width:
            break
        legend.remove()
    return legend


def _fitted(text: str, inches: float, points: float) -> str:
    """Break `text` into lines about `inches` wide."""
    characters = int(inches * 72 / (0.55 * points))
    return "\n".join(textwrap.fill(line, characters) for line in text.splitlines())


def signed(value: float, format: str = "g") -> str:
    """Write a number as the axes do, with a true minus sign."""
    return f"{value:z{format}}".replace("-", "−").replace("inf", "∞")
