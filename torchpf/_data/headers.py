"""Finds the header and the rows in the text of a table."""

import csv
import itertools
import logging
import re
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

GAPS = "", "na", "n/a", "nan", "."
_SEARCHED = 1000  # lines in which the header is looked for

_BRACKETS = r"\[[^][]*\]|\([^()]*\)"
_UNIT = re.compile(
    r"(?!.(?i:n/?a|nan|null|none).$)[\[(](.*([^\W\d]|[%‰°]).*|-)[\])]|\[1\]"  # in brackets
    r"|(?!(?i:n/[ad]))(1|[^\W\d]\w*)/[^\W\d].*"  # a ratio
    r"|[%‰]|°.*|[GMkcmµμun]?([smgVAWJNL]|Hz|Pa|Wh)|m\^?[23²³]|[Khd]|min|yr|pp[mb]|rpm|rad|bar|deg ?[CF]?"
    r"|(?i:(sec|second|hour|day|year|volt|watt)s?|per ?(cent|mil))"
)
_NO_LABEL = re.compile(
    r"\W*\d.*|.*(\d[.,]\d|[=<>~] ?\d).*|[OolI\W]*\d[OolI\d\W]*"  # a date, or a number with a slip in it
    r"|#.*|\W*(?i:n\W?[ad]|nan|null|none|missing|inf|infinity)?\W*"  # a spreadsheet's error, or a mark for no value
)
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


class TableError(ValueError):
    """Its message follows the file's name."""


class _Row(NamedTuple):
    line: int
    cells: tuple[str, ...]


class _Header(NamedTuple):
    row: _Row
    delimiter: str
    columns: list[int]  # of the names


class Cells(NamedTuple):
    columns: dict[str, list[str]]  # those that were asked for
    rows: list[tuple[str, ...]]  # with all their cells
    lines: list[int]
    delimiter: str


def named_cells(
    text: str,
    names: Sequence[str],
    optional: Sequence[str],
    source: str,
    is_comment: Callable[[str, str], bool] | None = None,
) -> Cells:
    """The cells under the `names`, and under those of the `optional` ones that are there. Warnings name `source`."""
    lines = re.split("\r\n|\r|\n", text)
    if (header := _find_header(lines[:_SEARCHED], names)) is None:
        raise _no_header(lines[:_SEARCHED], names)
    _check_titles(lines[: header.row.line - 1], header)
    columns = dict(zip(names, header.columns, strict=True))
    for name in optional:
        if len(found := _columns_named(name, header.row.cells) or _columns_above(name, lines, header)) > 1:
            raise TableError(f", line {header.row.line}: there are {len(found)} columns named {name!r}. Keep one.")
        columns |= dict.fromkeys([name], found[0]) if found else {}
    rows = _data_rows(lines, header._replace(columns=list(columns.values())), source, is_comment)
    table = {name: [row.cells[column] for row in rows] for name, column in columns.items()}
    return Cells(table, [row.cells for row in rows], [row.line for row in rows], header.delimiter)


def _check_titles(lines: list[str], header: _Header) -> None:
    for line, cells in (row for index in range(len(lines)) for row in _try_row(lines, index, header.delimiter)):
        if len(cells) > max(header.columns) and all(_NUMBER.fullmatch(cells[k]) for k in (0, *header.columns)):
            raise TableError(f", line {line}: there is data above the header, which is on line {header.row.line}.")


def _data_rows(
    lines: list[str], header: _Header, source: str, is_comment: Callable[[str, str], bool] | None
) -> list[_Row]:
    (first, labels), delimiter, columns = header
    _, *rows = _rows([*lines[: first - 1], lines[first - 1].lstrip("# "), *lines[first:]], first - 1, delimiter)
    if is_comment is not None and (left_out := [row for row in rows if is_comment(labels[0], row.cells[0])]):
        rows, (line, cells) = [row for row in rows if not is_comment(labels[0], row.cells[0])], left_out[0]
        more = f", and likewise in {len(left_out) - 1} more" if left_out[1:] else ""
        message = f"{source}, line {line}: {cells[0]!r} marks a comment, so the row is left out{more}."
        warnings.warn(message, stacklevel=6)
    for _ in range(2):
        if rows and _continues_header(rows[0].cells, header):
            line, cells = rows.pop(0)
            logging.getLogger(__name__).warning("%s, line %d: read as part of the header: %s", source, line, [*cells])
    if rows and _SUMMARY.fullmatch(last := rows[-1].cells[0]) and last != rows[0].cells[0]:
        raise TableError(f", line {rows[-1].line}: {last!r} starts a summary, not a row of data. Remove the line.")
    if _have_names(rows, header, lines):
        rows = [_Row(line, cells[1:]) for line, cells in rows]
    least = len(labels) if delimiter == " " else max(columns) + 1  # between spaces, a lost cell shifts the rest
    for line, cells in rows:
        if len(cells) < least or any(cells[len(labels) :]):
            raise TableError(f", line {line}: {len(cells)} cells do not fit a header of {len(labels)}.")
    return rows


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[_Row]:
    """Those that are not empty or comments. pandas would lose their lines, pad short ones, and read "1"2 as 12."""
    numbered = enumerate(itertools.islice(lines, start, None), start + 1)
    for number, line in numbered:
        if _is_comment(line):
            continue
        if delimiter == " ":
            line = re.sub(r'\s#\s[^"]*$', "", line).replace("\t", " ").strip()
        if '"' not in line:
            cells = line.split(None if delimiter == " " else delimiter)
        else:
            rest = (f"\n{more}" for _, more in numbered)  # taken only while a quote is open
            record = itertools.chain([line.rstrip(" ")], rest)
            try:
                cells = next(csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True))
            except csv.Error as error:
                raise TableError(f", line {number} is not valid CSV: {error}.") from None
        if any(stripped := tuple(map(str.strip, cells))):
            yield _Row(number, stripped)


def _is_comment(line: str) -> bool:
    """A row of data may start with # too, as in `#7,1.5` or a spreadsheet's `#N/A`."""
    if not (line := line.lstrip(" ")).startswith("#"):
        return line.startswith("```")  # around a table that was copied from Markdown
    cells = [cell.strip(' "#').lower() for cell in re.split("[,;\t]", line)]
    is_data = re.match(r"#(N/A|[A-Z/0]+[!?])", line) or any(map(_is_value, cells)) or "" in cells[1:]
    return bool(re.match("#+ ", line)) or not is_data


def _is_value(cell: str) -> bool:
    return bool(re.match(r"\W*\d", cell)) or cell.lower() in GAPS[1:]


def _try_row(lines: list[str], index: int, delimiter: str) -> list[_Row]:
    """The row that starts there, if one does: a title need not be valid CSV."""
    if lines[index].strip(" \t,;") and not _is_comment(lines[index]):
        with suppress(TableError):
            return [row for row in itertools.islice(_rows(lines, index, delimiter), 1) if row.line == index + 1]
    return []


def _delimiters(line: str) -> list[str]:
    """Those that the line may have, the commonest first."""
    found = sorted((mark for mark in ",;\t" if mark in line), key=line.count, reverse=True) or [","]
    return found if re.search("[,;]", re.sub(r'"[^"]*"', "", line)) else [*found, " "]


def _find_header(lines: list[str], names: Sequence[str]) -> _Header | None:
    """The last row before the data that has all the names, since a title may mention them too.

    A comment will do if there is no other, as numpy writes its header in one.
    """
    header, bare = None, [line.lstrip("# ") for line in lines]
    for index, line in enumerate(lines):
        if header is not None:
            if any(_is_data(row.cells, header) for row in _try_row(lines, index, header.delimiter)):
                break
            if _is_comment(line) and not _is_comment(lines[header.row.line - 1]):
                continue
        found = (_header_at(bare, index, delimiter, names) for delimiter in _delimiters(line))
        header = next(filter(None, found), header)
    return header


def _is_data(cells: Sequence[str], header: _Header) -> bool:
    if header.delimiter == " ":  # a row's name may shift the columns
        return len(cells) - len(header.row.cells) in (0, 1) and any(map(_NUMBER.fullmatch, cells))
    return len(cells) > max(header.columns) and any(_is_value(cells[column]) for column in header.columns)


def _header_at(lines: list[str], index: int, delimiter: str, names: Sequence[str]) -> _Header | None:
    for row in _try_row(lines, index, delimiter):
        found, header = [_columns_named(name, row.cells) for name in names], _Header(row, delimiter, [])
        if any(found):
            found = [own or _columns_above(name, lines, header) for name, own in zip(names, found, strict=True)]
        if all(len(columns) == 1 for columns in found):
            return header._replace(columns=[columns[0] for columns in found])
    return None


def _columns_above(name: str, lines: list[str], header: _Header) -> list[int]:
    """Those of that name in the upper row of a header that has two."""
    (line, cells), delimiter = header.row, header.delimiter
    for _, above in _try_row(lines, line - 2, delimiter) if line > 1 and delimiter != " " else ():
        if len(above) <= len(cells) and not any(map(_NUMBER.fullmatch, above + cells)):
            return [k for k in _columns_named(name, above) if not _spans(above, cells, k)]
    return []


def _columns_named(name: str, cells: Sequence[str]) -> list[int]:
    """In any case, and with a unit in brackets if none is without."""
    name, cells = name.lower(), [cell.lower() for cell in cells]
    with_unit = [k for k, cell in enumerate(cells) if re.fullmatch(rf"{re.escape(name)}\s*({_BRACKETS})", cell)]
    return [k for k, cell in enumerate(cells) if cell == name] or with_unit


def _spans(upper: Sequence[str], lower: Sequence[str], column: int) -> bool:
    """Whether that cell of the upper row is a title or a group over several columns, and so names none."""
    return any(lower[column : column + 1]) and any(lower[column + 1 : column + 2]) > any(upper[column + 1 : column + 2])


def _continues_header(cells: Sequence[str], header: _Header) -> bool:
    """Whether a row under the names holds units or more labels. In doubt it is data, and is refused as that."""
    if any(_spans(header.row.cells, cells, column) for column in header.columns):
        return False
    wanted = {cells[column] for column in header.columns if column < len(cells)} - {""}
    words = {cell for cell in cells if cell not in ("", "-") and not _UNIT.fullmatch(cell)}
    if not wanted or any(map(_NO_LABEL.fullmatch, words)) or any(cell.lower() in GAPS for cell in wanted):
        return False
    return not words or bool(wanted - words - {"-"}) or len(wanted & words) > 1


def _have_names(rows: list[_Row], header: _Header, lines: list[str]) -> bool:
    """R starts each row with a name of its own, which has no cell in the header."""
    if header.delimiter not in " \t" or not rows or len({row.cells[0] for row in rows}) < len(rows):
        return False

    def is_name(count: int, row: _Row) -> bool:
        bare = header.delimiter == " " and (row.cells[0] == str(count) or not _NUMBER.fullmatch(row.cells[0]))
        return bare or lines[row.line - 1].startswith('"')

    extra = statistics.mode(len(row.cells) for row in rows) - len(header.row.cells)
    return extra == 1 and all(row.cells[-1] and is_name(k, row) for k, row in enumerate(rows, 1))


def _no_header(lines: list[str], names: Sequence[str]) -> TableError:
    """What is wrong with the line that is most like a header."""

    def likeness(index: int) -> tuple[bool, int, bool]:
        line = lines[index].lower()
        is_row = bool(line.strip(" \t,;")) and not _is_comment(line) and not line.startswith("sep=")
        return is_row, sum(name.lower() in line for name in names), bool(re.search(r"[^,;\t][,;\t]+[^,;\t]", line))

    cells: Sequence[str] = []
    if lines:
        index = max(range(len(lines)), key=likeness)
        options = [row.cells for mark in _delimiters(lines[index]) for row in _try_row(lines, index, mark)]
        cells = max(options, key=len, default=()) or next(_rows(lines, index, ","), _Row(0, ())).cells
    name = next((name for name in names if len(_columns_named(name, cells)) != 1), names[0])
    return TableError(f" must have one column named {name!r}, but its columns are {list(cells[:20])}.")
