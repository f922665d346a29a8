"""From a file's bytes to its contents, and to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from tweedie import limits
from tweedie.errors import DataError, first_few, warn
from tweedie.io.options import flag

ZIP = b"PK\x03\x04"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def check_unpacked(unpacked: int, packed: int) -> None:
    allowed = max(limits.UNPACKED_FREELY, limits.UNPACKED_RATIO * packed)
    if unpacked > min(allowed, limits.UNPACKED_BYTES):
        raise DataError(
            "It unpacks to more than the limit of "
            f"{min(allowed, limits.UNPACKED_BYTES) / 2**20:,.0f} "
            "MiB for a file of its size. If it is sound, unpack or split it first."
        )


def _drained(stream: Any, packed: int) -> bytes:
    pieces, size = [], 0
    with stream:
        while piece := stream.read(1 << 24):
            pieces.append(piece)
            check_unpacked(size := size + len(piece), packed)
    return b"".join(pieces)


def _member(archive: zipfile.ZipFile, wanted: str | None) -> str | None:
    """Return the one file in an archive, or None if it is a workbook."""
    names = archive.namelist()
    if {"[Content_Types].xml", "xl/workbook.xml", "content.xml"} & set(names):
        return None
    files = [n for n in names if not n.endswith("/") and not PurePosixPath(n).name.startswith(".")]
    chosen = [name for name in files if wanted in {name, PurePosixPath(name).name}] or files
    if len(chosen) != 1:
        raise DataError(
            f"The archive holds {len(files)} files: {first_few(files)}. "
            f"Name one with {flag('sheet')}."
            if files
            else "The archive is empty."
        )
    return chosen[0]


def unpacked(raw: bytes, member: str | None) -> bytes:
    """Return the contents of a gzip, bzip2, xz or zip file, and any other as it is."""
    file = io.BytesIO(raw)
    try:
        if raw.startswith(b"\x1f\x8b"):
            return _drained(gzip.GzipFile(fileobj=file), len(raw))
        if raw.startswith(b"BZh") and raw[4:10] == b"1AY&SY":
            return _drained(bz2.BZ2File(file), len(raw))
        if raw.startswith(b"\xfd7zXZ"):
            return _drained(lzma.LZMAFile(file), len(raw))
        if not raw.startswith(ZIP):
            return raw
        with zipfile.ZipFile(file) as archive:
            check_unpacked(sum(each.file_size for each in archive.infolist()), len(raw))
            name = _member(archive, member)
            return raw if name is None else _drained(archive.open(name), len(raw))
    except zipfile.BadZipFile as error:
        raise DataError(f"It is not a sound xlsx workbook or zip archive ({error}).") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"The packed data is damaged, locked or cut short ({error}).") from None


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]  # in UTF-16 without a mark, every other byte of plain text is 0
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return None


def _unfenced(text: bytes) -> bytes:
    """Return a table that was pasted from Markdown without its fence. Lines keep their numbers."""
    if not (opening := re.match(rb"\s*(```+|~~~+)[\w ]*(?=[\r\n])", text[:200])):
        return text
    body = text[opening.end() :].rstrip().removesuffix(opening[1])
    return b"\n" * opening[0].count(b"\n") + body


def as_utf8(raw: bytes, encoding: str | None) -> bytes:
    chosen = encoding or _marked_encoding(raw)
    try:
        if chosen not in {None, "utf-8"}:
            raw = raw.decode(chosen).encode()
        elif not raw.isascii():
            raw.decode()
    except LookupError:
        raise DataError(f"{encoding!r} is not the name of a text encoding.") from None
    except UnicodeError as error:
        if chosen is not None:
            raise DataError(f"It is not {chosen} text ({error}). Set {flag('encoding')}.") from None
        if b"\0" not in raw:
            raw = as_utf8(raw, "cp1252")
            warn(
                "The file is not UTF-8, and was read as Windows-1252 (Western European). "
                f"If accents look wrong, set {flag('encoding')}."
            )
    if b"\0" in raw:
        raise DataError("It holds binary data, and is no workbook or Parquet, SAS or Stata file.")
    return _unfenced(raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"))
