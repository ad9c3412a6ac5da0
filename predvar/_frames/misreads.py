"""Tell from a refused frame how its file was misread, or that it is long where wide is needed."""

import re
from typing import Any, NamedTuple

from predvar._frames.cells import looks_numeric
from predvar._frames.column_roles import is_unnamed
from predvar._frames.text_dates import is_blank, read_dates

_TOP_ROWS = 30  # a title is shorter, and this is enough to see numbers under it
_MOST_LONG_COLUMNS = 12  # a frame with more is wide already
_SHOWN_LINES = 6  # a logger's header has four, and numbers should show under it
_SHOWN_WIDTH = 60  # characters, enough to tell names from units
_SEPARATORS = {";": ";", "\t": r"\t", "|": "|", ",": ","}


class Sheet(NamedTuple):
    """A frame's columns, after the levels of its index."""

    labels: list
    parts: list  # each a series or an index
    n_levels: int
    library: str

    def cells(self, n_rows: int | None = None) -> list[list]:
        # narwhals before 2.14 cannot slice a series up to None.
        stop = max(map(len, self.parts), default=0) if n_rows is None else n_rows
        return [getattr(part, "iloc", part)[:stop].to_list() for part in self.parts]


def explain(sheet: Sheet) -> str | None:
    """Return the cause and the cure, if the frame shows one."""
    if any("\0" in str(label) for label in sheet.labels):
        return "The file seems to be UTF-16. Give read_csv encoding='utf-16'."
    return wrong_separator(sheet) or _misplaced_header(sheet) or _long_frame(sheet)


def wrong_separator(sheet: Sheet) -> str | None:
    """Recognise lines that were not split into their fields."""
    lines = [",".join(map(str, row)) for row in zip(*sheet.cells(_TOP_ROWS), strict=True)]
    header = ",".join(str(label) for label in sheet.labels if not is_unnamed(label))
    if not lines and "\r" in header:
        return "The lines of the file end in a bare CR. Give polars' read_csv eol_char='\\r'."
    for mark in ";\t|":  # whatever commas a spreadsheet added, each line has as many of these
        counts = {line.count(mark) for line in lines}
        if mark in header and counts == {header.count(mark)} and not header.startswith("sep="):
            return _separator_advice(mark, lines[-1])
    if not lines or len(sheet.labels) - sheet.n_levels > 1 + header.count(","):
        return None
    first = [str(part[-1]) for part in sheet.cells(_TOP_ROWS)]
    if declared := re.fullmatch(r"sep=(.?)", header):
        mark = declared[1] or ","
        return (
            f"The file's first line, {header!r}, was read as its header. Read it with skiprows=1, "
            f"sep={mark!r} (pandas) or skip_rows=1, separator={mark!r} (polars)."
        )
    for mark in (*_SEPARATORS, " "):
        fields = [f for cell in first for f in cell.split(None if mark == " " else mark)]
        unsplit = len(fields) > len(first) and any(looks_numeric(f) for f in fields[1:])
        if not unsplit or (mark in ", " and (len(first) > 1 or mark not in header)):
            continue
        if mark == " " and not all(map(looks_numeric, fields[2:] or fields)):
            continue
        return _separator_advice(mark, lines[-1])
    return None


def _separator_advice(mark: str, line: str) -> str:
    sep = r"r'\s+'" if mark == " " else repr(mark)
    # A comma is decimal only in a field that is a number with it, and where no number has a point.
    fields = line.split(mark)
    comma = any(re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", field) for field in fields)
    comma &= not any(re.fullmatch(r"\s*[-+]?[\d,]+\.\d+\s*", field) for field in fields)
    pandas, polars = (", decimal=','", ", decimal_comma=True") if comma else ("", "")
    return (
        f"The lines of the file were not split into columns: one reads {line[:_SHOWN_WIDTH]!r}. "
        f"Give read_csv the separator: sep={sep}{pandas} (pandas) or "
        f"separator={mark!r}{polars} (polars)."
    )


def _misplaced_header(sheet: Sheet) -> str | None:
    """Recognise rows of text above the numbers: the real header under a title, or units."""
    rows = list(zip(*sheet.cells(_TOP_ROWS), strict=True))
    numeric = [j for j, cell in enumerate(rows[-1] if rows else ()) if looks_numeric(cell)]
    top = n_text_rows = 0
    for number, row in enumerate(rows):
        words = [j for j in numeric if not is_blank(row[j]) and not looks_numeric(row[j])]
        if 2 * len(words) > len(numeric) > 1:
            top = number + 1
            n_text_rows += 1
        elif 2 * sum(looks_numeric(row[j]) for j in numeric) >= len(numeric):
            break
    if not top:
        return None
    shown = ", ".join(str(cell) for cell in rows[top - 1] if not is_blank(cell))[:60]
    has_title = 2 * sum(is_unnamed(sheet.labels[j]) for j in numeric) >= len(numeric)
    if n_text_rows > 1 or (top > 1 and not has_title):
        return _several_header_lines(sheet, rows, top)
    if has_title:
        return (
            f"Row {top - 1} ({shown}) looks like the header, so a title above it was read in its "
            f"place. Give read_csv header={top} or skiprows= the number of lines above the header "
            "(pandas), or that number as skip_rows (polars)."
        )
    return (
        f"Row {top - 1} holds text ({shown}) where the rows below hold numbers. If it gives units, "
        f"read the file with skiprows={[*range(1, top + 1)]} (pandas) or "
        f"skip_rows_after_header={top} (polars); if it is the header, with header={top} or "
        f"skip_rows={top}."
    )


def _several_header_lines(sheet: Sheet, rows: list[tuple], top: int) -> str:
    """Only a reader can tell which line holds the names, so show them all."""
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


def _long_frame(sheet: Sheet) -> str | None:
    """Recognise a row for each pair of a time and a channel."""
    if not 3 <= len(sheet.parts) <= _MOST_LONG_COLUMNS:
        return None
    cells = sheet.cells()
    n_rows = len(cells[0])
    sizes = [len(set(map(str, column))) for column in cells]
    repeating = [j for j, size in enumerate(sizes) if 1 < size <= n_rows * 2 / 3]
    pairs = [
        (_is_time(cells[time]), sizes[time], time, key)
        for time in repeating
        for key in repeating
        if time != key
        and not isinstance(cells[key][0], float)
        and (_is_time(cells[time]) or _numbers_by_name(cells[time][0], cells[key][0]))
        and len(set(zip(map(str, cells[time]), map(str, cells[key]), strict=True))) == n_rows
    ]
    if not pairs:
        return None
    *_, time, key = max(pairs, key=lambda pair: (*pair[:2], -pair[3]))
    values = [
        label
        for j, label in enumerate(sheet.labels)
        if j not in (time, key) and j >= sheet.n_levels
        if any(map(looks_numeric, cells[j][:_TOP_ROWS]))
    ]
    if not values:
        return None
    return (
        f"The frame is long: each time is repeated, once for each {sheet.labels[key] or 'key'!r}. "
        "Give each channel its own column with a pivot: "
        f"{_pivot(sheet, time, key, values[0] if len(values) == 1 else values)}. If the frame "
        "instead stacks several runs, pass them as a list of frames."
        + " If that column is the hour, add it to the times."
        * looks_numeric(cells[key][0])
    )


def _numbers_by_name(time: Any, key: Any) -> bool:
    """Two columns of numbers are more likely a year and a month than a time and a channel."""
    return looks_numeric(time) and not looks_numeric(key)


def _is_time(cells: list) -> bool:
    timed = hasattr(cells[0], "year") or hasattr(cells[0], "days")
    return timed or (isinstance(cells[0], str) and bool(read_dates(cells[:_TOP_ROWS])))


def _pivot(sheet: Sheet, time: int, key: int, values: Any) -> str:
    index = sheet.labels[time]
    columns = sheet.labels[key]
    if sheet.library == "polars":
        return f"Y.pivot(on={columns!r}, index={index!r}, values={values!r})"
    start = "Y" if sheet.library == "pandas" else "Y.to_pandas()"
    if min(time, key) < sheet.n_levels:  # reset_index makes up names for levels without one
        start += ".reset_index()"
        made_up = (
            ["index"] if sheet.n_levels == 1 else [f"level_{j}" for j in range(sheet.n_levels)]
        )
        index, columns = (sheet.labels[j] or made_up[j] for j in (time, key))
    return f"{start}.pivot(index={index!r}, columns={columns!r}, values={values!r})"
