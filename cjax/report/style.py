"""The look that the plots share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#2f6f9f", "#d1782b", "#8a8a8a"
SERIES = (BLUE, ORANGE, "#3d8b5f", "#a4508b", "#7a5c3a", GREY)


def panels(
    n: int, width: float = 3.8, height: float = 3.2, title: str | None = None, columns: int = 99
) -> tuple[Figure, list[Axes]]:
    """Rows of panels, made without pyplot so that no window or global state is involved."""
    rows = -(-n // columns)
    columns = -(-n // rows)
    figure = Figure(figsize=(columns * width, rows * height), dpi=150, layout="constrained")
    row = [figure.add_subplot(rows, columns, k + 1) for k in range(n)]
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(plain(title))
    return figure, row


def plain(text: object) -> str:
    """Keep a user's label from being read as mathematics."""
    return str(text).replace("$", r"\$")
