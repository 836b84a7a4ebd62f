"""Results as DataFrames, CSV files and Excel workbooks."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError, brief
from .._files.atomic import replacing
from .._files.text import FilePath, as_path
from .._optional import require
from .._signature import plain_signature
from .stream import write_table
from .streets import NOT_XML
from .tidy import Columns, Results, ResultTable

if TYPE_CHECKING:
    from pandas import DataFrame

_NOT_TEXT = re.compile(r"[\0\ud800-\udfff]")
"""NUL ends a text for most readers, and half a surrogate pair has no UTF-8."""
_SHEET_ROWS, _CELL_LENGTH, _SHEET_DIGITS = 1_048_576, 32_767, 15
"""Excel's limits: the rows of a sheet, the characters of a cell and the digits of a number."""


@plain_signature
def to_frame(
    result: Results,
    what: str = "flow",
    *,
    by_step: bool | None = None,
    by_commodity: bool = True,
    zeros: bool = True,
) -> "DataFrame":
    """Return a result as a table with a row for each place. It needs the ``tables`` extra.

    Parameters
    ----------
    result : result, Simulation or ``{period: result}``
        What a solver, `estimate_traffic`, `simulate` or `SteadyResult.through` returned. Several
        periods give one table with a ``period`` column.
    what : str
        The quantity, named as the result's method is: "flow", "turns", "parking", "creation" or
        "fit". A flow in time also has "marginal", "waiting" and "parked", and a traffic estimate
        has "validation".

    Returns
    -------
    pandas.DataFrame
        First come the place, the time and the commodity, in the columns that `read_counts` reads,
        and then the value. A traffic estimate adds the interval, the street's name and class, and
        the measured count.

    Other Parameters
    ----------------
    by_step : bool, optional
        Give each step its own rows. That is the default for "marginal" and "parked" only. Without
        it, those two are averaged over the steps, and the other quantities are added up. A steady
        flow has no steps.
    by_commodity : bool
        Give each commodity its own rows. If False, the commodities are added up.
    zeros : bool
        Keep the rows whose value is 0.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> nxb.to_frame(nxb.solve(G, {"a": 10}, {"b": 7, "c": 3}, 1)).round(6)
       u  v  start  stop  flow
    0  a  b      0     1   7.0
    1  a  c      0     1   3.0
    """
    return frame_of(ResultTable(result, what, by_step, by_commodity, zeros).whole().columns)


def frame_of(columns: Columns) -> "DataFrame":
    """Return a DataFrame in which no integer has become a float."""
    pandas = require("pandas", "tables")

    def series(cells: Sequence[Any]) -> Any:
        types = set(map(type, cells))
        integers = {kind for kind in types if issubclass(kind, Integral)}
        if integers and types - integers == {type(None)}:
            small = all(cell is None or abs(cell) < 2**63 for cell in cells)
            return pandas.Series(cells, dtype="Int64" if small else object)
        if types == {float, type(None)}:
            return pandas.Series(cells, dtype=float)
        return pandas.Series(cells, dtype=object if len(types) > 1 else None)

    return pandas.DataFrame({name: series(cells) for name, cells in columns.items()})


@plain_signature
def to_csv(
    result: Results,
    path: FilePath,
    what: str = "flow",
    *,
    by_step: bool | None = None,
    by_commodity: bool = True,
    zeros: bool = True,
) -> None:
    """Write the table of `to_frame` as CSV in UTF-8. It needs no extra.

    The file is replaced only once it is whole. Text that a spreadsheet would take for a formula
    gets an apostrophe in front, which `read_counts` removes.

    Parameters
    ----------
    result : result, Simulation or ``{period: result}``
        Periods are written one at a time, so there may be any number of them.
    path : str or Path
        The file to write.
    what, by_step, by_commodity, zeros
        As for `to_frame`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> result = nxb.solve(nx.DiGraph([("a", "=b")]), {"a": 8}, None, 1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     nxb.to_csv(result, path := pathlib.Path(folder, "flows.csv"))
    ...     print(path.read_text(), end="")
    u,v,start,stop,flow
    a,'=b,0,1,8.0
    """
    with replacing(as_path(path, "path")) as draft:
        write_table(ResultTable(result, what, by_step, by_commodity, zeros), draft, ".csv")


def check_text(names: Iterable[Any], *, xml: bool) -> None:
    """Refuse an id or a name that a text file, or with `xml` an XML file, cannot hold."""
    for text in map(str, names):
        if (NOT_XML if xml else _NOT_TEXT).search(text):
            raise InputError(f"this format cannot hold the text {brief(text)}.")


def check_sheet(rows: int, names: Iterable[Any]) -> None:
    """Refuse a table with this many rows and these ids, if a sheet would lose part of it."""
    if rows >= _SHEET_ROWS:
        raise InputError(
            f"a sheet cannot hold {rows:,} rows, only {_SHEET_ROWS - 1:,}. Write a .csv or "
            ".parquet file."
        )
    texts = list(map(str, names))
    check_text(texts, xml=True)
    if len(longest := max(texts, key=len, default="")) > _CELL_LENGTH:
        raise InputError(f"{brief(longest)} is too long for a cell. Write a .csv file.")


def write_xlsx(columns: Columns, path: Path) -> None:
    """Write a workbook. Text stays text, and so does an integer too long for a spreadsheet."""
    openpyxl = require("openpyxl", "tables")
    texts = {cell for cells in columns.values() for cell in cells if isinstance(cell, str)}
    check_sheet(max(map(len, columns.values())), texts)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def stored(value: Any) -> Any:
        short = isinstance(value, int) and abs(value) < 10**_SHEET_DIGITS
        if short or isinstance(value, float | None):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, str(value))
        cell.data_type = "s"
        return cell

    sheet.append(list(columns))
    for row in zip(*columns.values(), strict=True):
        sheet.append(list(map(stored, row)))
    book.save(path)
