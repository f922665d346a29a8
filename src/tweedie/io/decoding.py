"""From a file's bytes to UTF-8."""

import codecs
import gzip
import io
import unicodedata
import zlib

from tweedie import limits
from tweedie.errors import DataError, warn
from tweedie.io.options import flag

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


def gunzip(packed: bytes) -> bytes:
    pieces, size = [], 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as stream:
            while piece := stream.read(1 << 24):
                pieces.append(piece)
                check_unpacked(size := size + len(piece), len(packed))
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"The gzip data is damaged or cut short ({error}).") from None
    return b"".join(pieces)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]  # in UTF-16 without a mark, every other byte of plain text is 0
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return None


def as_utf8(raw: bytes, encoding: str | None) -> bytes:
    chosen = encoding or _marked_encoding(raw)
    try:
        if chosen not in {None, "utf-8"}:
            raw = unicodedata.normalize("NFC", raw.decode(chosen)).encode()
        elif not raw.isascii():  # an accent may be one character or two, and must be one level
            raw = unicodedata.normalize("NFC", raw.decode()).encode()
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
        raise DataError("It is not a CSV, TSV, gzip, Parquet or xlsx file: it holds binary data.")
    return raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
