"""Axes, labels and marks, shared so that the plots look alike."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import (
    FixedLocator,
    LogLocator,
    NullFormatter,
    NullLocator,
    StrMethodFormatter,
)

from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints

#: For text from the user's data, in which $ and _ are not mathematics.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
BAND: dict[str, Any] = {"color": "0.88", "linewidth": 0, "zorder": 0}
GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.9, "linestyle": "--", "zorder": 1}
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
VERMILLION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
PALETTE = (BLUE, VERMILLION, GREEN, PURPLE, ORANGE, SKY, "black")
#: An axis turns logarithmic if its farthest value is so many times the size of these quantiles.
_FAR = {0.75: 15, 0.95: 4}
#: Curves are drawn up to this share of the responses' range beyond it.
_PAST_THE_DATA = 0.5
#: A row counts for little below this weight, which at ν = 4 is a residual of about seven scales.
LIGHT = 0.1
#: Level names are slanted if together they are longer than this.
_LONGEST_TICKS = 26


def given_axes(ax: Any) -> np.ndarray:
    """Return the user's axes as a flat array."""
    axes = np.asarray(ax, dtype=object).ravel()
    if not len(axes) or not all(isinstance(one, Axes) for one in axes):
        raise TypeError(f"ax must be matplotlib Axes, such as plt.subplots returns, not {ax!r}.")
    return axes


def panels(
    ax: Any, count: int, size: tuple[float, float], columns: int | None = None, **sharing: Any
) -> np.ndarray:
    """Return `count` axes: the user's first ones, or a new grid of panels of this size."""
    if ax is not None:
        axes = given_axes(ax)
        if len(axes) < count:
            raise ValueError(
                f"This plot has {count} panels, but ax has {len(axes)}. "
                f"Pass the axes of plt.subplots(1, {count}), or ax=None for a new figure."
            )
        return axes[:count]
    columns = columns or (count if count <= 3 else int(np.ceil(np.sqrt(count))))
    rows = -(-count // columns)
    figsize = max(size[0] * columns, 4.5), max(size[1] * rows, 3.4)
    figure = plt.figure(figsize=figsize, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    for j in range(count, len(grid)):
        grid[j].remove()
        grid[j - columns].tick_params(labelbottom=True)
    return grid[:count]


def _with_scale(name: str, axis: Axis) -> str:
    if not name or axis.get_scale() != "asinh":
        return name
    transform: Any = axis.get_transform()
    return f"{name} (log scale beyond {float(f'{transform.linear_width:.2g}'):g})"


def label(ax: Axes, x: str, y: str) -> None:
    """Name the axes, and any scale that `compress_tails` has given them."""
    ax.set_xlabel(_with_scale(x, ax.xaxis), **VERBATIM)
    ax.set_ylabel(_with_scale(y, ax.yaxis), **VERBATIM)


def label_abscissa(ax: Axes, x: str, levels: Sequence[str], y: str) -> None:
    """As `label`, where x may have levels, at the positions 0, 1, 2 and so on."""
    label(ax, x, y)
    if not levels:
        return
    slant: dict[str, Any] = {}
    if sum(map(len, levels)) > _LONGEST_TICKS:
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(levels)), levels, **slant, **VERBATIM)
    ax.set_xlim(-0.5, len(levels) - 0.5)


def entries(axes: Any) -> tuple[list[Any], list[str]]:
    """Return the legend's handles and labels over several axes, each label once."""
    found: dict[str, Any] = {}
    for one in axes:
        handles, names = one.get_legend_handles_labels()
        found |= dict(zip(names, handles, strict=True))
    return list(found.values()), list(found)


def legend(ax: Any, handles: list[Any], names: list[str], **options: Any) -> None:
    """Give an axes or a figure a legend, whose texts may come from the user's data."""
    options = {"edgecolor": "none", "fontsize": "small", "title_fontsize": "small"} | options
    box = ax.legend(handles, names, **options)
    for text in (box.get_title(), *box.get_texts()):
        text.set(**VERBATIM)


def shared_legend(axes: Any, own_figure: bool, **options: Any) -> None:
    """Put one legend above a new figure's panels, or in the first of the user's."""
    handles, names = entries(axes)
    if own_figure:
        columns = min(len(names), int(axes[0].figure.get_figwidth() / 1.4))
        legend(axes[0].figure, handles, names, loc="outside upper center", ncols=columns, **options)
    else:
        legend(axes[0], handles, names)


def check_positive_values(y: Floats) -> None:
    """Say what a log axis cannot show."""
    if not (y > 0).any():
        raise ValueError("log=True needs positive responses, and there are none.")
    if (hidden := np.sum(y <= 0)) > 0:
        warn(f"The log axis leaves out {hidden} responses that are zero or negative.")


def log_scale(axes: Any, values: Floats, which: str = "y") -> None:
    """Make the axes in `which` logarithmic, over the range of these values and a little more."""
    check_positive_values(values)
    low = values[values > 0].min()
    high = values.max()
    for ax, name in product(given_axes(axes), which):
        getattr(ax, f"set_{name}lim")(low / 2, 2 * high)
        getattr(ax, f"set_{name}scale")("log")
        axis = getattr(ax, f"{name}axis")
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
        if high < 30 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def near_the_data(observed: Floats) -> tuple[float, float]:
    """Return the range beyond which curves and bands are cut off, so as not to flatten the data."""
    reach = _PAST_THE_DATA * (np.ptp(observed) or np.inf)
    return observed.min() - reach, observed.max() + reach


def limit_height(ax: Axes, low: float, high: float) -> None:
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, low), min(top, high))


def dots(ax: Axes, x: Any, y: Any, **style: Any) -> None:
    """Draw points, smaller and fainter the more there are."""
    crowding = max(len(x) / 30, 1)
    default = {
        "markersize": max(5.5 * crowding**-0.18, 1.5),
        "alpha": max(0.9 * crowding**-0.25, 0.08),
        "rasterized": len(x) > 2000,
        "marker": "o",
    }
    ax.plot(x, y, linestyle="none", markeredgewidth=0, **default | style)


def observations(ax: Axes, x: Floats, y: Floats, sides: Ints, **style: Any) -> None:
    """Draw measured rows as dots, and censored ones as triangles that point beyond the limit."""
    dots(ax, x[sides == 0], y[sides == 0], **style)
    for side, marker, name in ((1, "v", "Below the limit"), (-1, "^", "Above the limit")):
        if (rows := sides == side).any():
            look = {"marker": marker, "color": ORANGE, "label": name, "zorder": 2}
            dots(ax, x[rows], y[rows], **style | look | {"markersize": 5})


def mark_light_rows(ax: Axes, x: Floats, y: Floats, weights: Floats) -> None:
    """Ring the rows that t errors have all but set aside."""
    if (is_light := weights < LIGHT).any():
        look: dict[str, Any] = {"color": PURPLE, "fillstyle": "none", "markersize": 9, "zorder": 3}
        ax.plot(x[is_light], y[is_light], "D", label=f"Weight below {LIGHT:g}", **look)


def compress_tails(ax: Axes, values: Floats, which: str) -> None:
    """Make the axes in `which` logarithmic far from zero, if a few values would hide the rest.

    Call `label` afterwards, which says so.
    """
    values = values[np.isfinite(values)]
    bulk, extreme = np.quantile(abs(values), [0.75, 1])
    usual = np.quantile(abs(values), list(_FAR)) * list(_FAR.values())
    if not (extreme > usual.min() and bulk > 0):
        return
    if values.min() >= 0:  # as times are, of which half may lie close to zero
        bulk = max(np.median(values), bulk / 10)
    for name in which:
        getattr(ax, f"set_{name}scale")("asinh", linear_width=bulk)
        axis = getattr(ax, f"{name}axis")
        powers = 10.0 ** np.arange(np.floor(np.log10(bulk)), np.log10(extreme) + 1)
        ticks = np.outer(powers, [1, 3] if len(powers) < 6 and values.min() >= 0 else [1]).ravel()
        ticks = ticks[ticks > bulk / (3 if values.min() >= 0 else 2)]
        ticks = ticks[:: 1 + len(ticks) // 9 if values.min() >= 0 else 1 + len(ticks) // 5]
        axis.set_major_locator(FixedLocator([*-ticks[::-1], 0, *ticks]))
        if values.min() >= 0:
            getattr(ax, f"set_{name}lim")(-0.2 * bulk, 1.3 * extreme)
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(NullLocator())
