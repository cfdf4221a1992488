"""The axis to draw on, and the colours that all pictures share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any

# From the palette of Okabe and Ito (2008), which readers with any colour vision can tell apart.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#999999"


def axis(ax: Axes | None) -> Axes:
    return figure().add_subplot() if ax is None else ax


def figure(inches: tuple[float, float] | None = None) -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run `pip install matplotlib`.") from error
    return pyplot.figure(figsize=inches, layout="constrained")


def literal(name: Any) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(name).replace("$", r"\$")


def mark_best(ax: Axes, x: Any, y: Any, label: str = "best") -> None:
    ax.plot(x, y, "*", color=ORANGE, mec="white", mew=0.7, ms=14, label=label, zorder=5)
