"""Plots, as PNG bytes."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def line_plot(
    series: Mapping[str, Any],
    x_label: str,
    y_label: str,
    x: Any = None,
    log_y: bool = False,
    log_x: bool = False,
) -> bytes:
    """One line for each series, against ``x`` or against 1, 2, 3, ..."""
    figure = Figure((5.2, 3.2))
    figure.subplots_adjust(0.17, 0.16, 0.97, 0.95)
    axes = figure.subplots()
    for label, values in series.items():
        places = np.arange(1, len(values) + 1) if x is None else x
        axes.plot(places, values, label=label, linewidth=1.3, marker="." if len(values) < 40 else "")
    if log_y and any(np.any(np.asarray(values) > 0) for values in series.values()):
        axes.set_yscale("log", nonpositive="mask")
    elif all(np.asarray(values).dtype.kind == "i" for values in series.values()):
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if log_x:
        axes.set_xscale("log")
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.3)
    axes.legend()
    return _png(figure)


def heat_map(values: np.ndarray, label: str, hatched: np.ndarray | None = None) -> bytes:
    """A value for each pixel of the frame. ``hatched`` marks an area with stripes."""
    height, width = values.shape
    figure = Figure((5.2, min(6.0, 0.7 + 3.9 * height / width)), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(values, vmin=0, vmax=values.max() or 1, cmap="viridis", interpolation="nearest")
    if hatched is not None and hatched.any():
        stripes = hatched & (
            np.add.outer(np.arange(height), np.arange(width)) // max(1, width // 160) % 6 == 0
        )
        axes.imshow(np.where(stripes[..., None], (1, 1, 1, 0.7), 0), interpolation="nearest")
    figure.colorbar(image, label=label)
    return _png(figure)
