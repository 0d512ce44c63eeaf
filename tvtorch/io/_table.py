"""A table of numbers, as MATLAB, ImageJ, NumPy or a spreadsheet saves it.

Where the text could mean two different tables, it is refused: a wrong kernel gives a wrong picture
and no other sign.
"""

import codecs
import csv
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2}|^[^\W\d_]", re.MULTILINE)
# A spreadsheet's error, such as #DIV/0!, is a cell and no comment.
_REMARK = re.compile(r"(^|\s)(#\s|%|//).*|^\s*#(?![A-Z/0]+[!?]|N/A).*|^\W?sep=.*|^```.*")
_PLAINLY = "Save it with decimal points, and with no digit grouping."


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_table(content: bytes) -> np.ndarray[Any, Any]:
    text = _decoded(content)
    if (nested := _nested(text)) is not None:
        return nested
    lines = _lines(text)
    separator = _separator([line for _, line in lines if not _is_prose(line)])
    rows = [_Row(number, _cells(line, separator)) for number, line in lines]
    rows = _without_margins(_with_corner([row for row in rows if any(row.cells)]))
    for row in rows:
        for cell in row.cells:
            if not _NUMBER.fullmatch(cell):
                found = f"{cell[:20]!r}, which is no number" if cell else "an empty cell"
                raise ValueError(f"line {row.line} has {found}. Leave only numbers in the table.")
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} numbers, and line {rows[0].line} has "
                f"{len(rows[0].cells)}. Give every row the same length."
            )
    _check_commas(rows, separator)
    plain = str.maketrans(",dD", ".ee")
    table = np.array([[float(cell.translate(plain)) for cell in row.cells] for row in rows])
    spelled = np.array([row.cells for row in rows])
    top, left = _is_numbering("row", table, spelled), _is_numbering("column", table.T, spelled.T)
    return table[top:, left:]


def _decoded(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:64].rstrip(b"\0"):
        encoding = "utf-16-be" if content.startswith(b"\0") else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page, and a title's letters do not matter.
        text = content.decode("cp1252", "replace")
    text = unicodedata.normalize("NFKC", text).rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError("it is neither text nor a known image. Save it as CSV, PNG, TIFF or NPY.")
    return re.sub("[\ufeff\u200b]", "", text).replace("\u2212", "-").replace("\u2013", "-")


def _nested(text: str) -> np.ndarray[Any, Any] | None:
    """Lists within lists, as NumPy, torch and JSON print them. Only the brackets end a row."""
    text = "\n".join(_REMARK.sub("", line) for line in text.splitlines())
    if re.search(r"[\s,\[](\.\.\.|…)[ ,]*(\n\s*\[| +[-\d])", text):
        raise ValueError("it was printed with ... in place of some numbers. Save the whole array.")
    found = re.search(r"\[\s*\[[-+\w\s.,\[\]]*\]\s*,?\s*\]", text)
    if found is None or (re.search(r"\d,\d", found[0]) and re.search(r"\d +[-+\d]", found[0])):
        return None
    if "[" in text[: found.start()] + text[found.end() :]:
        raise ValueError("it holds more than one array. Leave only the kernel.")
    stack: list[list[Any]] = [[]]
    try:
        for token in re.findall(r"[][]|[^][\s,]+", found[0]):
            if token == "[":
                stack.append([])
            else:
                item = stack.pop() if token == "]" else float(token)
                stack[-1].append(item)
        ((table,),) = stack
        return np.array(table, float)
    except (ValueError, IndexError):
        raise ValueError(
            "its brackets do not hold rows of numbers of one length. Mend it."
        ) from None


def _lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, less comments, and less the brackets of a MATLAB or Python literal."""
    lines = []
    literal = re.search(r"\[\s*[-+.\d]", text) is not None and text.rstrip(" \r\n;)").endswith("]")
    text = re.sub(r"\.\.\.[ \t]*\r?\n", " ", text) if literal else text  # MATLAB's continuation.
    for number, line in enumerate(text.splitlines(), 1):
        line = _REMARK.sub("", line)
        parts = re.split(r"[][;]", re.sub(r"^.*=", "", line)) if literal else [line]
        lines += [(number, part.strip(" ,)") if literal else part) for part in parts]
    return [(number, line) for number, line in lines if line.strip()]


def _is_prose(line: str) -> bool:
    cells = [cell for cell in re.split(r"[\s,;|\"']+", line) if cell]
    return 2 * sum(not _NUMBER.fullmatch(cell) for cell in cells) >= len(cells)


def _separator(lines: list[str]) -> str:
    text = "\n".join(line.strip() for line in lines)
    unquoted = re.sub(r'"[^"\n]*"', "0", text)
    for separator in ";|":
        if re.search(re.escape(separator) + r"[^\n]", unquoted):
            return separator
    spaced = re.search(r"\d[ \t]+[-+\d]", unquoted)
    if "," in unquoted and (not spaced or re.search(r",[ \t]|,$", unquoted, re.MULTILINE)):
        return ","
    return "\t" if re.search(r"\S *\t *\S", text) else " "


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.strip().rstrip(";").split()
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _with_corner(rows: list[_Row]) -> list[_Row]:
    """Put back the blank corner of a table that pandas printed, which spaces do not show."""
    if len(rows) < 2 or any(len(row.cells) != len(rows[0].cells) + 1 for row in rows[1:]):
        return rows
    labels = rows[0].cells, [row.cells[0] for row in rows[1:]]
    counted = all(line == [str(i) for i in range(len(line))] for line in labels)
    return [_Row(rows[0].line, ["", *rows[0].cells]), *rows[1:]] if counted else rows


def _without_margins(rows: list[_Row]) -> list[_Row]:
    """Drop titles, column headings with their row labels, and empty columns at the sides."""
    heading = None
    while rows and _is_heading(rows):
        heading, rows = rows[0], rows[1:]
    if not rows:
        raise ValueError("it holds no table of numbers. Give one row of the kernel on each line.")
    left = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    labels = [row.cells[left] for row in rows]
    if heading and len(heading.cells) > left + 1 and not heading.cells[left]:
        counted = labels in ([str(i + first) for i in range(len(rows))] for first in (0, 1))
        left += counted or not any(_NUMBER.fullmatch(label) for label in labels)
    trimmed = [_Row(row.line, row.cells[left:]) for row in rows]
    for row in trimmed:
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    return trimmed


def _is_heading(rows: list[_Row]) -> bool:
    """Whether the first row is text, and not a row of numbers with a slip in it."""
    cells, width = [cell for cell in rows[0].cells if cell], sum(map(bool, rows[-1].cells))
    words = sum(not _NUMBER.fullmatch(cell) for cell in cells)
    if words:
        lettered = _WORD.search("\n".join(cells)) or not re.search(r"\d", "".join(cells))
        return bool(lettered) and (2 * words > len(cells) or len(cells) != width)
    # Column numbers under a blank corner, as pandas writes them.
    counted = cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1))
    return counted and not rows[0].cells[0] and len(cells) == width - 1


def _check_commas(rows: list[_Row], separator: str) -> None:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas, points = ([(line, cell) for line, cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise ValueError(
            f"line {commas[0][0]} has {commas[0][1]} and line {points[0][0]} has {points[0][1]}, "
            f"so the decimal mark is unclear. {_PLAINLY}"
        )
    marked = commas or (points if separator == ";" else [])
    grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in marked)
    if marked and grouped and len(marked) < len(cells):
        raise ValueError(
            f"{marked[0][1]} on line {marked[0][0]} could be a decimal or thousands. {_PLAINLY}"
        )
    if separator == "," and not commas and not points:
        # As 0,25 would be read: a 0, and then a longer number.
        halves = len(rows[0].cells) % 2 == 0 and all(set(row.cells[::2]) == {"0"} for row in rows)
        if halves or any(re.match(r"0\d", cell) for _, cell in cells):
            raise ValueError(f"its commas could be decimal marks or separators. {_PLAINLY}")


def _is_numbering(name: str, table: np.ndarray[Any, Any], spelled: np.ndarray[Any, Any]) -> bool:
    """Whether the first row is labels, as pandas writes them. It is an error if that is unclear."""
    first, rest = table[0], table[1:]
    counted = first[0] in (0, 1) and (np.diff(first) == 1).all() and len(first) > 2
    if not counted or not rest.size or (np.diff(table.ravel("K")) == 1).all():
        return False
    whole = np.char.isdigit(spelled)
    if whole[0].all() and (len(rest) == len(first) or not whole[1:].any()):
        return True
    if 0 < rest.max() < 1 or (len(first) > 3 and first[0] == 0 and whole[0].all()):
        raise ValueError(
            f"its first {name} counts up, as labels do. Remove that {name} or, if it belongs to "
            "the kernel, save all numbers with a decimal point."
        )
    return False
