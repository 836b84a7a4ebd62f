"""Progress bars, and small tables as text and as HTML. Cells are escaped, so names stay text."""

from collections.abc import Sequence
from html import escape
from typing import Any

Table = Sequence[Sequence[str]]

_LONG = 3.0
"""Where `progress` is None, the bar appears after this many seconds."""


def as_text(table: Table, numbers_from: int) -> str:
    """Align the columns, those from `numbers_from` on to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < numbers_from else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        for line in table
    )


def as_html(title: str, table: Table, numbers_from: int = 2, *, header: bool = False) -> str:
    """Return a titled table. With `header`, its first line names the columns."""

    def line(cells: Sequence[str], tag: str) -> str:
        sides = ["left"] * numbers_from + ["right"] * len(cells)
        shown = (
            f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=False)
        )
        return f"<tr>{''.join(shown)}</tr>"

    head = f"<thead>{line(table[0], 'th')}</thead>" if header else ""
    body = "".join(line(cells, "td") for cells in table[header:])
    # The classes keep MathJax from reading a name such as "$x$" as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>'
        f"<table>{head}<tbody>{body}</tbody></table></div>"
    )


def rounded(value: float) -> str:
    """Return a number for reading: whole once it is in the thousands."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.6g}"


def progress_bar(shown: bool | None, **style: Any) -> Any:
    """Return a tqdm bar. With None for `shown`, it appears once the work has turned out long."""
    from tqdm.auto import tqdm

    # By default, tqdm would skip small steps that follow large ones, however long they take.
    is_off = shown is not None and not shown
    return tqdm(disable=is_off, delay=0 if shown else _LONG, miniters=0, **style)
