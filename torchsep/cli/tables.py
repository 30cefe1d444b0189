"""Tables on standard output."""

import math
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchsep.runtime.terminal import printable


def print_table(header: Sequence[str], rows: Iterable[Sequence[str | float]], missing: str = "undefined") -> None:
    """Numbers are right-aligned to two decimals, and text is never read as markup."""
    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title, cell in zip(header, rows[0], strict=True):
        table.add_column(Text(printable(title)), justify="left" if isinstance(cell, str) else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_shown(cell, missing)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 1000  # a file or a pipe has no edge to wrap at
    console.print(table)


def _shown(cell: str | float, missing: str) -> str:
    return printable(cell) if isinstance(cell, str) else missing if math.isnan(cell) else f"{cell:.2f}"
