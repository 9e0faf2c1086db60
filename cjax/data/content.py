"""A file's bytes: unpacked, recognised, and decoded as text."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from pathlib import Path
from typing import Any

from .._errors import DataError, warn
from .limits import MOST_BYTES, MOST_ROWS, MOST_UNPACKED, require_within

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_R_FILES = (b"RDX2\n", b"RDX3\n", b"RDA2", b"RDA3", b"X\n\0\0\0", b"A\n2\n", b"A\n3\n")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or protected Excel workbook. Save it as .xlsx or CSV",
    b"\x89HDF": "a netCDF file, not histories. Open a saved result with cjax.load",
    b"%PDF": "a PDF. Give the table that it was made from, as CSV",
}
# Room for a header, titles and blank lines.
_SPARE_LINES = 10_000


def content_of(path: Path) -> bytes:
    try:
        require_within(path.name, path.stat().st_size, MOST_BYTES, "bytes")
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    for mark, module in _PACKED.items():
        if raw.startswith(mark):
            try:
                raw = module.open(io.BytesIO(raw)).read(MOST_UNPACKED + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise DataError(f"{path.name} is cut short or damaged. Copy it again.") from None
            require_within(path.name, len(raw), MOST_UNPACKED, "bytes when unpacked")
            break
    for mark, what in _FOREIGN.items():
        if raw.startswith(mark):
            raise DataError(f"{path.name} is {what}.")
    return raw


def is_r_data(raw: bytes) -> bool:
    return raw.startswith(_R_FILES)


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04")


def decode(raw: bytes, file: str, encoding: str | None, notes: list[str]) -> str:
    """The text, with every kind of line end as a newline."""
    name = encoding or _marked(raw) or "utf-8"
    try:
        text = raw.decode(name)
    except (LookupError, TypeError):
        raise DataError(f"There is no encoding {name!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        at = getattr(error, "start", 0)
        line = max(raw.count(b"\n", 0, at), raw.count(b"\r", 0, at)) + 1
        if encoding or name != "utf-8":
            raise DataError(
                f"{file}, line {line}: not {name} text. Save the file as UTF-8 text, or name its "
                "encoding, as in encoding='cp1252'."
            ) from None
        text = _legacy(raw, f"{file}, line {line}", notes)
    text = text.rstrip("\0")
    if "\0" in text:
        raise DataError(
            f"{file} is not plain text. Save it as CSV in UTF-8, or name its encoding, as in "
            "encoding='utf-16-le'."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for old, new in {"\ufeff": "", "ï»¿": "", "\u200b": "", "\xa0": " ", "\u2212": "-"}.items():
            text = text.replace(old, new)
    # Old files end in the DOS end-of-file byte.
    text = text.rstrip("\x1a \n")
    if (lines := text.count("\n")) > MOST_ROWS:
        require_within(file, lines - text.count("\n\n") - _SPARE_LINES, MOST_ROWS, "rows")
        require_within(file, lines - _SPARE_LINES, 2 * MOST_ROWS, "lines")
    return text


def _marked(raw: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or the zeros of UTF-16 without one."""
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    even, odd = raw[:400:2], raw[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _legacy(raw: bytes, place: str, notes: list[str]) -> str:
    """Code pages agree on histories and numbers, so a wrong guess can only misspell a label."""
    try:
        name, text = "cp1252", raw.decode("cp1252")
    except UnicodeDecodeError:
        name, text = "mac_roman", raw.decode("mac_roman")
    if "\0" not in text:
        notes.append(
            f"{place}: not UTF-8, so the file was read as {name}. If accented labels look wrong, "
            "name its encoding, as in encoding='cp1250'."
        )
        warn(notes[-1])
    return text
