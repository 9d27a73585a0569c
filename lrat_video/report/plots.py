"""Draw the line plots and heat maps of the HTML reports, as PNG bytes.

Importing this loads Matplotlib, so only the modules that write pages do so.
"""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# The width of every plot, in inches.
_WIDTH = 5.2
# The height of a line plot, in inches.
_LINE_PLOT_HEIGHT = 3.2
# A heat map's height follows the shape of the frame, up to this many inches.
_MAX_HEAT_MAP_HEIGHT = 6.0
# Pixels to the inch in the PNG.
_DPI = 110
# A line with fewer points than this has a dot on each.
_MAX_DOTTED_POINTS = 40
# The width of a stripe of hatching is the frame's width divided by this, and at least a pixel.
_STRIPE_WIDTH_DIVISOR = 160
# The distance from one stripe to the next, in stripe widths.
_STRIPE_PERIOD = 6
# The stripes are translucent white, as RGBA.
_STRIPE_COLOUR = (1, 1, 1, 0.7)


def line_plot(
    series: Mapping[str, Any],
    x_label: str,
    y_label: str,
    x: Any = None,
    log_y: bool = False,
    log_x: bool = False,
) -> bytes:
    """Return a PNG with a line for each labelled sequence of numbers, against ``x`` or against 1, 2, 3, ...

    ``log_y`` is ignored if no value is positive. On a linear y axis, integer values get integer ticks.
    """
    figure = Figure((_WIDTH, _LINE_PLOT_HEIGHT))
    figure.subplots_adjust(left=0.17, bottom=0.16, right=0.97, top=0.95)
    axes = figure.subplots()
    for label, values in series.items():
        x_values = np.arange(1, len(values) + 1) if x is None else x
        marker = "." if len(values) < _MAX_DOTTED_POINTS else ""
        axes.plot(x_values, values, label=label, linewidth=1.3, marker=marker)

    if log_y and any(np.any(np.asarray(values) > 0) for values in series.values()):
        axes.set_yscale("log", nonpositive="mask")
    elif all(np.asarray(values).dtype.kind == "i" for values in series.values()):
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if log_x:
        axes.set_xscale("log")

    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.3)
    axes.legend()
    return _png_bytes(figure)


def heat_map(values: np.ndarray, label: str, hatched: np.ndarray | None = None) -> bytes:
    """Return a PNG that shows a value for each pixel of the frame, on a colour scale from 0.

    ``values`` is (H, W), and ``label`` names them. The boolean (H, W) ``hatched`` marks an area with stripes.
    """
    height, width = values.shape
    # The map is about 3.9 inches wide, and the margins and tick labels add about 0.7 inches to its height.
    figure_height = min(_MAX_HEAT_MAP_HEIGHT, 0.7 + 3.9 * height / width)
    figure = Figure((_WIDTH, figure_height), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(values, vmin=0, vmax=values.max() or 1, cmap="viridis", interpolation="nearest")

    if hatched is not None and hatched.any():
        stripe_width = max(1, width // _STRIPE_WIDTH_DIVISOR)
        diagonals = np.add.outer(np.arange(height), np.arange(width))
        stripes = hatched & (diagonals // stripe_width % _STRIPE_PERIOD == 0)
        axes.imshow(np.where(stripes[..., None], _STRIPE_COLOUR, 0), interpolation="nearest")

    figure.colorbar(image, label=label)
    return _png_bytes(figure)


def _png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    return buffer.getvalue()
