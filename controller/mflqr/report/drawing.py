"""What the report's plots share."""

from typing import Any

from matplotlib.figure import Figure

WIDTH = 9.6  # inches
BLUE, GREY, RED = "#1f6fb2", "#7b8691", "#c0392b"


def new_figure(height: float, rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)
