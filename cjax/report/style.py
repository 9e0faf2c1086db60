"""The look that the plots share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#2f6f9f", "#d1782b", "#8a8a8a"


def panels(
    n: int, width: float = 3.8, height: float = 3.2, title: str | None = None
) -> tuple[Figure, list[Axes]]:
    """A row of panels, made without pyplot so that no window or global state is involved."""
    figure = Figure(figsize=(n * width, height), dpi=150, layout="constrained")
    row = list(figure.subplots(1, n, squeeze=False)[0])
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(plain(title))
    return figure, row


def plain(text: object) -> str:
    """Keep a user's label from being read as mathematics."""
    return str(text).replace("$", r"\$")
