"""Matrices and figures as text."""

from collections.abc import Mapping

from rich.console import Console
from rich.table import Table

from mflqr.theory.model import Array

LARGEST_SHOWN = 12  # rows or columns


def new_console(stderr: bool = False) -> Console:
    """Text from users and peers is printed as it is, and lines are never cut to fit a pipe."""
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True, stderr=stderr)
    if not console.is_terminal:
        console.width = 200
    return console


def matrix_text(M: Array) -> str:
    if max(M.shape) > LARGEST_SHOWN:
        return f"{M.shape[0]}×{M.shape[1]}: too large to show here"
    largest = abs(M).max()
    style = ".4f" if largest == 0 or 0.01 <= largest < 1e5 else ".3e"
    cells = [[format(entry, "z" + style) for entry in row] for row in M]
    width = max(len(cell) for row in cells for cell in row)
    return "\n".join("  ".join(cell.rjust(width) for cell in row) for row in cells)


def side_by_side(matrices: Mapping[str, Array]) -> Table:
    table = Table(*matrices, box=None, padding=(0, 3, 0, 2))
    table.add_row(*map(matrix_text, matrices.values()))
    return table


def show_margins(console: Console, rows: list[list[str]], name: str | None = None) -> None:
    """From `report.margins.margin_table`, with this name for the gain."""
    if rows:
        header = ["  at the plant's input", name or rows[0][1], rows[0][2]]
        table = Table(*header, box=None, padding=(0, 3, 0, 0))
        for first, *cells in rows[1:]:
            table.add_row(f"  {first}", *cells)
        console.print(table)
