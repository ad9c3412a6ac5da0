"""Tell from a refused frame how its file was misread, and which option of read_csv cures that.

The guesses here only choose the words of an error, for data that could not be used anyway.
"""

import re
from typing import NamedTuple

from predvar._frames.cells import looks_numeric
from predvar._frames.column_roles import is_unnamed
from predvar._frames.text_dates import is_blank

# Only these first rows are examined. A title is shorter, so they show the numbers under it.
TOP_ROWS = 30
# A message shows this many lines: the four of a data logger's header, and some numbers under it.
_SHOWN_LINES = 6
# It shows this many characters of each, which is enough to tell names from units.
_SHOWN_WIDTH = 60
# Unlike a comma or a space, these hardly occur in a file unless they separate its fields.
_CLEAR_SEPARATORS = ";\t|"
_NUMBER_WITH_COMMA = re.compile(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*")
_NUMBER_WITH_POINT = re.compile(r"\s*[-+]?[\d,]+\.\d+\s*")


class Sheet(NamedTuple):
    """A frame of any library as its file had it: the levels of the index, and then the columns."""

    labels: list
    parts: list  # each a series or an index
    n_levels: int  # how many of the parts are levels of the index
    library: str

    def cells(self, n_rows: int | None = None) -> list[list]:
        """Return the first cells of each part, by default all of them."""
        # narwhals before 2.14 cannot slice a series up to None.
        stop = max(map(len, self.parts), default=0) if n_rows is None else n_rows
        return [getattr(part, "iloc", part)[:stop].to_list() for part in self.parts]


def explain(sheet: Sheet) -> str | None:
    """Return the cause and the cure, if the frame shows one."""
    if any("\0" in str(label) for label in sheet.labels):
        return "The file seems to be UTF-16. Give read_csv encoding='utf-16'."
    return wrong_separator(sheet) or _misplaced_header(sheet)


def wrong_separator(sheet: Sheet) -> str | None:
    """Return a message if the lines of the file were not split into their fields."""
    rows = list(zip(*sheet.cells(TOP_ROWS), strict=True))
    lines = [",".join(map(str, row)) for row in rows]
    header = ",".join(str(label) for label in sheet.labels if not is_unnamed(label))
    if not lines:
        if "\r" in header:
            return "The lines of the file end in a bare CR. Give polars' read_csv eol_char='\\r'."
        return None

    # Wherever commas have split the lines, each still has as many real separators as the header.
    for mark in _CLEAR_SEPARATORS:
        counts = {line.count(mark) for line in lines}
        if mark in header and counts == {header.count(mark)} and not header.startswith("sep="):
            return _separator_advice(mark, lines[-1])

    n_columns = len(sheet.labels) - sheet.n_levels
    if n_columns > 1 + header.count(","):
        return None
    declared = re.fullmatch(r"sep=(.?)", header)
    if declared:
        mark = declared[1] or ","
        return (
            f"The file's first line, {header!r}, was read as its header. Read it with skiprows=1, "
            f"sep={mark!r} (pandas) or skip_rows=1, separator={mark!r} (polars)."
        )
    cells = list(map(str, rows[-1]))
    for mark in _CLEAR_SEPARATORS + ", ":
        if _splits_into_numbers(cells, mark, header):
            return _separator_advice(mark, lines[-1])
    return None


def _splits_into_numbers(cells: list[str], mark: str, header: str) -> bool:
    """Tell whether the cells of a row would split at this mark into more fields, with numbers."""
    separator = None if mark == " " else mark  # None splits at any stretch of spaces.
    fields = [field for cell in cells for field in cell.split(separator)]
    if len(fields) <= len(cells) or not any(map(looks_numeric, fields[1:])):
        return False
    if mark in _CLEAR_SEPARATORS:
        return True
    # Commas and spaces also occur in text, so they need more evidence.
    if len(cells) > 1 or mark not in header:
        return False
    # With spaces, the first two fields may be a date and a time.
    return mark == "," or all(map(looks_numeric, fields[2:] or fields))


def _separator_advice(mark: str, line: str) -> str:
    sep = r"r'\s+'" if mark == " " else repr(mark)
    pandas_options = f"sep={sep}"
    polars_options = f"separator={mark!r}"
    fields = line.split(mark)
    has_comma = any(map(_NUMBER_WITH_COMMA.fullmatch, fields))
    has_point = any(map(_NUMBER_WITH_POINT.fullmatch, fields))
    if has_comma and not has_point:
        pandas_options += ", decimal=','"
        polars_options += ", decimal_comma=True"
    return (
        f"The lines of the file were not split into columns: one reads {line[:_SHOWN_WIDTH]!r}. "
        f"Give read_csv the separator: {pandas_options} (pandas) or {polars_options} (polars)."
    )


def _rows_of_text(rows: list[tuple], numeric: list[int]) -> list[int]:
    """Return the rows above the numbers that hold words in most of the `numeric` columns."""
    half = len(numeric) / 2
    found = []
    for number, row in enumerate(rows):
        n_numbers = sum(looks_numeric(row[j]) for j in numeric)
        n_words = sum(not is_blank(row[j]) and not looks_numeric(row[j]) for j in numeric)
        if n_words > half and len(numeric) > 1:
            found.append(number)
        elif n_numbers >= half:
            break
    return found


def _misplaced_header(sheet: Sheet) -> str | None:
    """Return a message if text lies above the numbers: the real header under a title, or units."""
    rows = list(zip(*sheet.cells(TOP_ROWS), strict=True))
    if not rows:
        return None
    numeric = [j for j, cell in enumerate(rows[-1]) if looks_numeric(cell)]
    text_rows = _rows_of_text(rows, numeric)
    if not text_rows:
        return None
    top = text_rows[-1] + 1  # the number of rows above the numbers
    shown = ", ".join(str(cell) for cell in rows[top - 1] if not is_blank(cell))[:_SHOWN_WIDTH]
    # A title fills only the first cell of its line, so most columns get no name from it.
    has_title = sum(is_unnamed(sheet.labels[j]) for j in numeric) >= len(numeric) / 2
    if len(text_rows) > 1 or (top > 1 and not has_title):
        return _several_header_lines(sheet, rows, top)
    if has_title:
        return (
            f"Row {top - 1} ({shown}) looks like the header, so a title above it was read in its "
            f"place. Give read_csv header={top} or skiprows= the number of lines above the header "
            "(pandas), or that number as skip_rows (polars)."
        )
    return (
        f"Row {top - 1} holds text ({shown}) where the rows below hold numbers. If it gives units, "
        f"read the file with skiprows={list(range(1, top + 1))} (pandas) or "
        f"skip_rows_after_header={top} (polars); if it is the header, with header={top} or "
        f"skip_rows={top}."
    )


def _several_header_lines(sheet: Sheet, rows: list[tuple], top: int) -> str:
    """Return a message that shows the first lines, since only a person can tell which has names."""
    header = ["" if is_unnamed(label) else label for label in sheet.labels]
    lines = [
        ",".join("" if is_blank(cell) else str(cell) for cell in row)[:_SHOWN_WIDTH]
        for row in [header, *rows[: max(top + 1, _SHOWN_LINES - 1)]]
    ]
    shown = "".join(f"\n  {number}: {line}" for number, line in enumerate(lines))
    return (
        f"The file has {top + 1} lines above its numbers. Without empty lines, it begins:{shown}\n"
        "Keep the line of names and skip the others: give read_csv their numbers in the file, from "
        "0, as the list skiprows (pandas), or count those above the names as skip_rows and those "
        "below as skip_rows_after_header (polars)."
    )
