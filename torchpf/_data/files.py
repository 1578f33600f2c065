"""Reads a table from a text file, as spreadsheets, loggers and R write them."""

import codecs
import gzip
import importlib
import io
import os
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .headers import TableError, named_cells
from .numerals import as_values

_MOST_UNPACKED = 128 * 2**20  # bytes


def require_pandas() -> None:
    """It is optional, so the files that use it are imported only after this."""
    try:
        importlib.import_module("pandas")
    except ImportError as error:
        raise ImportError('Tables need pandas: install "torchpf[tables]".') from error


def read_table(path: str | os.PathLike[str], columns: Sequence[str], *, optional: Sequence[str] = ()) -> Any:
    """Reads these columns of a text file as a pandas DataFrame, whose index is each row's line in the file.

    Cells may be split by commas, semicolons, tabs or spaces. Numbers may have decimal commas and thousands separators,
    unless that leaves them ambiguous. An empty cell, "." or NA is NaN, and any other text stays as it is.

    Args:
        path: The file, which may be packed by gzip.
        columns: The header is the row that has these names, in any letter case. The result spells them as given here.
        optional: More columns to read, if the file has them.
    """
    columns, optional = ([names] if isinstance(names, str) else list(names) for names in (columns, optional))
    if not columns or not all(isinstance(name, str) for name in (*columns, *optional)):
        raise ValueError(f"columns must list at least one name, and all names must be text, but it is {columns}.")
    require_pandas()
    return read_rows(Path(path), columns, optional)


def read_rows(
    path: Path, columns: Sequence[str], optional: Sequence[str], is_comment: Callable[[str, str], bool] | None = None
) -> Any:
    """`read_table`. It leaves out a row, with a warning, if `is_comment(first label, first cell)`."""
    try:
        return as_values(named_cells(_text(path), columns, optional, str(path), is_comment))
    except TableError as error:
        raise ValueError(f"{path}{error}") from None


def _text(path: Path) -> str:
    raw = _unpacked(path.read_bytes())
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ["utf-16"] if is_wide else ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise TableError(" is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _unpacked(raw: bytes) -> bytes:
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
            if stream.seek(_MOST_UNPACKED + 1) > _MOST_UNPACKED:  # a seek keeps nothing of what it passes
                raise TableError(f" unpacks to more than {_MOST_UNPACKED >> 20} MiB. Unpack it yourself first.")
            stream.seek(0)
            return stream.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise TableError(f" is a gzip file that is cut short or damaged ({error}). Fetch it again.") from None
