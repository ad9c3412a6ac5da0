"""Cells that are Python objects or text become numbers, or are refused with their place and a cure.

Text is never converted, because "1,234" has two meanings. The message says how to read the file.
"""

import re
from collections.abc import Hashable
from decimal import Decimal
from numbers import Complex, Real

import numpy as np

from predvar._frames.text_dates import looks_like_date

COMPLEX = (
    "Complex data not supported: the model is for real series. Pass the real and imaginary "
    "parts as separate channels."
)
# A number with any usual decimal mark and separator of thousands.
_SPELLED_NUMBER = re.compile(
    r"\s*[-+]?(\d{1,3}([,. '\xa0\u202f]\d{3})+|\d+|(?=[.,]\d))([.,]\d*)?([eE][-+]?\d+)?\s*"
)
# A number with a currency, a unit or a typographic sign.
_NUMBER_WITH_UNIT = re.compile(r"\s*[-+−–(<>$€£¥ ]*\d[\d.,]*\s*[^\d\s]{0,6}\s*")  # noqa: RUF001
_TIME_OF_DAY = re.compile(r"\s*\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?( ?[AaPp][Mm])?\s*")
# These first cells of a column are searched for a date.
_SAMPLE_CELLS = 10


def to_numbers(cells: np.ndarray, column: Hashable) -> np.ndarray:
    """Return one column of objects or text as float64, with NaN for None and pandas' NA."""
    numbers = np.empty(len(cells))
    first_text = None  # the row and the text of the first number that is stored as text
    for row, cell in enumerate(cells):
        if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
            numbers[row] = _to_float(cell)
        elif cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
            numbers[row] = np.nan
        elif isinstance(cell, str | bytes):
            text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
            # One bad cell makes a CSV reader keep its whole column as text, so name that cell.
            if not _is_number(text):
                raise ValueError(
                    f"Column {column!r}, row {row} holds the text {text[:60]!r}, not a number. "
                    + _cure_for_text(text, cells, row=row, column=column)
                )
            first_text = first_text or (row, text)
        elif isinstance(cell, Complex) and not isinstance(cell, np.timedelta64):
            raise ValueError(f"Column {column!r}, row {row} holds {cell}. {COMPLEX}")
        else:
            raise TypeError(
                f"Column {column!r}, row {row} holds a {type(cell).__name__}, {cell!r:.60}. Each "
                "cell of the argument must be neither a string nor another object, but a number: "
                "convert the column or drop it."
            )
    if first_text:
        row, text = first_text
        raise ValueError(
            f"Column {column!r} holds numbers stored as text, such as {text!r} in row "
            f"{row}. Convert it to a numeric type, or drop it if it is a label."
        )
    return numbers


def _to_float(cell: Real | Decimal | np.bool_) -> float:
    try:
        return float(cell)
    except OverflowError:  # A huge Python int is later refused like any other infinity.
        return np.inf


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def looks_numeric(cell: object) -> bool:
    """Tell whether a cell holds a number, however it is spelled."""
    if isinstance(cell, str):
        return _SPELLED_NUMBER.fullmatch(cell) is not None
    return isinstance(cell, Real) and cell == cell  # NaN differs from itself.


def _cure_for_text(text: str, cells: np.ndarray, *, row: int, column: Hashable) -> str:
    """Guess why a column holds this text, and return what to do about it."""
    if looks_numeric(text):
        return _cure_for_separators([cell for cell in cells if isinstance(cell, str)])
    if text.strip() == str(column).strip():
        return "The header is repeated there, as where files were joined. Drop that row."
    if _TIME_OF_DAY.fullmatch(text):
        return (
            "If this column is the time of day, add it to the dates, as in "
            "pandas.to_datetime(Y['date'] + ' ' + Y['time']), or use pandas.to_timedelta."
        )
    if any(isinstance(cell, str) and looks_like_date(cell) for cell in cells[:_SAMPLE_CELLS]):
        return (
            "If this column is the time axis, pass a frame and parse it as dates, with "
            "pandas.to_datetime or polars' str.to_datetime."
        )
    if _NUMBER_WITH_UNIT.fullmatch(text):
        return (
            "If that is a number with a unit or an unusual sign, spell it plainly: give read_csv "
            f"converters={{{column!r}: function}} (pandas), or use polars' str.replace. If it is a "
            "label, drop the column."
        )
    if row and not any(map(looks_numeric, cells[row:])):
        lines = len(cells) - row
        footer = f"If it begins a footer, read the file with skipfooter={lines} (pandas). "
    else:
        footer = ""
    return (
        f"{footer}Drop the column if it is a label. If the text marks a missing value, read the "
        f"file with na_values=[{text[:60]!r}] (pandas) or null_values (polars), and use "
        "missing='drop'."
    )


def _cure_for_separators(texts: list[str]) -> str:
    """Return how to read numbers with separators. It takes a whole column to interpret 1,234."""
    joined = "\n".join(text.strip() for text in texts)
    mark = _thousands_mark(joined)
    if mark == "," or (mark and "," not in joined):
        return f"If {mark!r} separates thousands, read the file with thousands={mark!r} (pandas)."
    thousands = f", thousands={mark!r}" if mark else ""
    cure = (
        f"If that is a decimal comma, read the file with decimal=','{thousands} (pandas) or "
        "decimal_comma=True (polars)."
    )
    always_three_digits = not re.search(r",(?!\d{3}$)", joined, re.MULTILINE)
    if always_three_digits:
        cure += " If it separates thousands, use thousands=','."
    return cure


def _thousands_mark(text: str) -> str | None:
    """Return the character that certainly separates thousands in some numbers, if one does."""
    if re.search(r",\d{3}[.,]", text):
        return ","
    grouped = re.search(r"\d([. '\xa0\u202f])\d{3}(?:,|\1\d)|\d([ '\xa0\u202f])\d", text)
    return (grouped[1] or grouped[2]) if grouped else None


def check_dtype(dtype: np.dtype) -> None:
    """Refuse a dtype that is not real."""
    if dtype.kind == "c":
        raise ValueError(COMPLEX)
    if dtype.kind not in "fiub":
        cure = (
            "Pass a data frame made from it, or its numeric fields as columns."
            if dtype.names
            else "Pass the numeric channels alone, or a data frame with a time column."
        )
        raise TypeError(f"Expected real numbers, but the data has dtype {dtype}. {cure}")
