"""Trip tables in the format of Transportation Networks for Research."""

import math
import re
from decimal import Decimal

from .._errors import amount, brief
from .._files.text import FilePath, as_path
from .tntp_format import TntpFile

_ORIGIN = re.compile(r"origin\s*(\S+)\s*(.*)", re.IGNORECASE)


def read_tntp_trips(trips: FilePath) -> dict[tuple[int, int], float]:
    """Read a TNTP trip table.

    Parameters
    ----------
    trips : path
        The ``_trips.tntp`` file.

    Returns
    -------
    dict
        ``{(origin, destination): count}``, ready for `Trips`. Pairs with no trips are left out.

    Raises
    ------
    InputError
        If the file is malformed, cut short, or at odds with its metadata.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "Town_trips.tntp")
    ...     _ = path.write_text("<TOTAL OD FLOW> 40\\nOrigin 1\\n1 : 0; 2 : 40;\\n")
    ...     nxb.read_tntp_trips(path)
    {(1, 2): 40.0}
    """
    file = TntpFile(as_path(trips, "trips"))
    zones = file.declared("NUMBER OF ZONES")
    table: dict[tuple[int, int], float] = {}
    origin, filled, decimals = None, [], 0
    for line, text in file.lines:
        if heading := _ORIGIN.match(text):
            origin, text = file.node(heading[1], line), heading[2]
        if text:
            filled.append(text)
        for entry in filter(None, map(str.strip, text.split(";"))):
            parts = [part.strip() for part in entry.split(":")]
            if origin is None or len(parts) != 2:
                wanted = "'Origin' and a zone" if origin is None else "'destination : trips;'"
                raise file.error(line, f"expected {wanted}, not {brief(entry)}.")
            pair = origin, file.node(parts[0], line)
            if pair in table:
                raise file.error(line, f"the trips from {pair[0]} to {pair[1]} are listed twice.")
            table[pair] = file.value(parts[1], line, "the number of trips")
            if table[pair] < 0:
                raise file.error(line, f"the number of trips is negative ({parts[1]}).")
            decimals = max(decimals, len(parts[1].partition(".")[2]))
    if not table:
        raise file.error(None, "there are no trips.")
    file.check_end(filled)
    used = len({zone for pair in table for zone in pair})
    if zones is not None and used > zones:
        raise file.error(None, f"<NUMBER OF ZONES> is {zones:,}, but the trips join {used:,}.")
    table = {pair: count for pair, count in table.items() if count}
    _check_total(file, list(table.values()), decimals)
    return table


def _check_total(file: TntpFile, counts: list[float], decimals: int) -> None:
    """Allow for the rounding of the total, and for that of the entries, which mostly cancels."""
    text = file.metadata.get("TOTAL OD FLOW")
    if text is None:
        return
    declared, total = file.value(text, None, "<TOTAL OD FLOW>"), sum(counts)
    slack = 0.5 * 10.0 ** min(int(Decimal(text).as_tuple().exponent), 300) + 1e-9 * declared
    if decimals:
        slack += math.sqrt(len(counts)) * 10.0**-decimals
    if abs(total - declared) > slack:
        cut = " The file is cut short." * (total < declared)
        raise file.error(
            None, f"<TOTAL OD FLOW> is {text}, but the trips add up to {amount(total)}.{cut}"
        )
