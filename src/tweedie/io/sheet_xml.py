"""What calamine does not tell of an xlsx sheet: its size before it is loaded, formulas with no
stored value, errors, and numbers that are shown with leading zeros."""

import html
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any, Self
from xml.etree import ElementTree

from tweedie.io.options import column_number

_PLACE = re.compile(rb'\br="([A-Z]{1,3})([0-9]+)"')
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)<")
_FORMULA = re.compile(rb"<(?:\w+:)?f\b[^>]*>([^<]*)")
# The end of a formula, then nothing or an empty value, then the end of the cell.
_NO_VALUE = re.compile(rb"(?:f>|<f [^>]*/>)\s*(?:<v\s*/>|<v></v>)?\s*</(?:\w+:)?c>")
_FORMULA_END = re.compile(rb"</(?:\w+:)?f>|<(?:\w+:)?f [^>]*/>")
_STRINGS = "xl/sharedStrings.xml"
# An escaped underscore with what it protects, or else what only looks like an escape.
_LOOKALIKE = re.compile(rb"(_x005F_(?:x[0-9A-F]{4})?)|_(?=x(?!00[01])[0-9A-F]{4}_)", re.IGNORECASE)


class Formula(str):
    """The text of a formula that has no stored value."""

    __slots__ = ("cell",)
    cell: str


def _elements(archive: zipfile.ZipFile, path: str, tag: str) -> list[Any]:
    if path not in archive.namelist():
        return []
    return ElementTree.fromstring(archive.read(path)).findall(tag)


def with_escapes(raw: bytes, archive: zipfile.ZipFile) -> bytes:
    """LibreOffice saves the text _x0020_ as it is, which xlsx reads as a space. Escape it."""
    program = _elements(archive, "docProps/app.xml", "{*}Application")
    if (
        not any("LibreOffice" in (x.text or "") for x in program)
        or _STRINGS not in archive.namelist()
    ):
        return raw
    strings = archive.read(_STRINGS)
    if (escaped := _LOOKALIKE.sub(lambda match: match[1] or b"_x005F_", strings)) == strings:
        return raw
    with zipfile.ZipFile(mended := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, escaped if name == _STRINGS else archive.read(name))
    return mended.getvalue()


class SheetXml:
    def __init__(self, archive: zipfile.ZipFile, text: bytes) -> None:
        self.archive, self.text = archive, text

    @classmethod
    def of(cls, archive: zipfile.ZipFile | None, name: str) -> Self | None:
        """Return a sheet, or None if the workbook is of another format."""
        if archive is None:
            return None
        links = _elements(archive, "xl/_rels/workbook.xml.rels", "{*}Relationship")
        for sheet in _elements(archive, "xl/workbook.xml", "{*}sheets/{*}sheet"):
            for link in links if sheet.get("name") == name else []:
                if any(k.endswith("}id") and x == link.get("Id") for k, x in sheet.items()):
                    path = link.get("Target")
                    return cls(archive, archive.read(path[1:] if path[0] == "/" else f"xl/{path}"))
        return None

    def cells(self) -> int:
        """Return the size of the rectangle around the cells with a value, or a little more."""
        last = self._cell_at(max(self.text.rfind(b"v>"), self.text.rfind(b"is>"), 0))
        wide = set(re.findall(rb' r="([A-Z]{2,3})[0-9]+"[^>/]*>', self.text))
        width = max((column_number(letters.decode()) for letters in wide), default=26)
        return (last[1][0] + 1 if last else 0) * width

    def _cell_at(self, position: int) -> tuple[bytes, tuple[int, int], str] | None:
        """Return the element that holds a position, its row and column, and its name."""
        before = max(position - 10_000, 0)
        start = max(
            self.text.rfind(b"<c ", before, position + 3),
            self.text.rfind(b":c ", before, position + 3),
        )
        element = self.text[start : self.text.find(b"c>", position) + 2]
        place = _PLACE.search(element) if start >= 0 else None
        if place is None:
            return None
        letters, row = place[1].decode(), int(place[2])
        return element, (row - 1, column_number(letters) - 1), f"{letters}{row}"

    def _padded_styles(self) -> dict[int, int]:
        """Return the digits of each style that shows leading zeros."""
        formats = _elements(self.archive, "xl/styles.xml", "{*}numFmts/{*}numFmt")
        codes = {each.get("numFmtId"): each.get("formatCode", "") for each in formats}
        styles = _elements(self.archive, "xl/styles.xml", "{*}cellXfs/{*}xf")
        shown = (codes.get(style.get("numFmtId"), "") for style in styles)
        return {k: len(code) for k, code in enumerate(shown) if re.fullmatch("00+", code)}

    def _marked(self, pattern: Any) -> Iterator[tuple[bytes, tuple[int, int], str]]:
        return filter(
            None, (self._cell_at(match.start()) for match in re.finditer(pattern, self.text))
        )

    def _is_uncalculated(self) -> bool:
        """XlsxWriter stores 0 for every formula, and asks for them to be calculated on opening."""
        settings = _elements(self.archive, "xl/workbook.xml", "{*}calcPr")
        if not any(each.get("fullCalcOnLoad") in {"1", "true"} for each in settings):
            return False
        values = (_VALUE.search(element) for element, *_ in self._marked(_FORMULA_END))
        return all(value is None or value[1] == b"0" for value in values)

    def corrections(self) -> Iterator[tuple[tuple[int, int], str]]:
        for style, digits in self._padded_styles().items():
            for element, place, _ in self._marked(b' s="%d"' % style):
                value = _VALUE.search(element)
                if value and value[1].isdigit() and not re.search(rb' t="[^n]', element):
                    yield place, value[1].decode().zfill(digits)
        for element, place, _ in self._marked(b' t="e"'):
            if value := _VALUE.search(element):
                yield place, value[1].decode()
        if b"<f" not in self.text and b":f" not in self.text:
            return
        for element, place, name in self._marked(
            _FORMULA_END if self._is_uncalculated() else _NO_VALUE
        ):
            source = _FORMULA.search(element)
            is_empty_text = b' t="str"' in element and re.search(rb"<v\s*/>|<v></v>", element)
            if source and not is_empty_text:
                formula = Formula("=" + html.unescape(source[1].decode()))
                formula.cell = name
                yield place, formula
