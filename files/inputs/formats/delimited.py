"""Tables in text files, with cells between commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain, groupby, islice

from ....model import limits
from ....model.errors import InputError
from .header import (
    SAMPLE,
    Header,
    Hints,
    Row,
    filled,
    find_header,
    header_row,
    is_figure,
    known_names,
    usual_width,
)
from .rows import Rows
from .table import END, Table, require_width

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_BLOCK = 1 << 18  # characters
_SAMPLE_CHARACTERS = 1 << 18
_DECLARED = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_WRAPPED = re.compile(r'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)
_TOKEN = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
_MISCUT = re.compile(r'[;\t|]|,"|:$')  # in a name that the wrong delimiter cut out
_DATE_THEN_CLOCK = re.compile(r"(?<![^ \t])\d+[-/.]\d+[-/.]\d+ \d+:[^ \t]+")


def parse_text(text: str, name: str, encoding: str, given: str | None, hints: Hints) -> Table:
    """`given` is the delimiter, if it is set."""
    _require_short_lines(text, name)
    if declared := _DECLARED.match(text):
        given, text = given or str(declared[1]), text[declared.end() - 1 :]
    text = _unwrapped(text)
    head = _head(text)
    for _, line in head:
        require_width(max(map(line.count, given if given and given != " " else ",;\t|")) + 1, name)
    delimiter = given or _likeliest([line for _, line in head], hints.wanted)
    if hints.leading and delimiter == " ":  # free text may follow, with any number of words
        text = re.sub(rf"(?m)^((?:[ \t]*+[^ \t\n]++){{{hints.leading}}}).*", r"\1", text)
        head = _head(text)
    sample = [(at, row) for at, line in head if filled(row := _split(line, delimiter))]
    header = find_header([row for _, row in sample], hints)
    if delimiter == " ":
        header = _spaced_header(header, [row for _, row in sample[header.start :]])
    rows = Rows(name, header, sample)
    if sample:
        read_body(text, sample[header.start - 1][0] + 1 if header.start else 1, delimiter, rows)
    remarks = [f"cells between {DELIMITERS.get(delimiter, repr(delimiter))}"] if delimiter != "," else []
    return rows.table(delimiter, encoding, [*remarks, encoding] if encoding != "utf-8" else remarks)


def _require_short_lines(text: str, name: str) -> None:
    start, advice = 0, "Is it a table, with a row on each line?"
    while len(text) - start > limits.LINE_CHARACTERS:
        if (end := text.rfind("\n", start, start + limits.LINE_CHARACTERS + 1)) < 0:
            length = (text.find("\n", start) + 1 or len(text)) - start
            limits.require(length, limits.LINE_CHARACTERS, f"characters in a line of {name}", advice)
        start = end + 1


def _head(text: str) -> list[tuple[int, str]]:
    """The first lines that are not empty, each with its number. Of very long lines a few will do."""
    head, size = list[tuple[int, str]](), 0
    for at, line in islice(_filled_lines(text), SAMPLE):
        head.append((at, line))
        size += len(line) if len(line) > 1000 else 0
        if size > _SAMPLE_CHARACTERS and len(head) >= 5:
            break
    return head


def _unwrapped(text: str) -> str:
    """A spreadsheet that took each line for one cell saves it in quotes."""
    first = _WRAPPED.match(text)
    if first and known_names(first[1].split(","), ()) > 1:
        return _WRAPPED.sub(lambda line: line[1].replace('""', '"'), text)
    return text


def _likeliest(lines: list[str], wanted: Collection[str]) -> str:
    """The delimiter that gives a header of known names, and below it most figures in rows of one width."""

    def merit(delimiter: str) -> tuple[int, bool, bool, int]:
        rows = [row for line in lines if filled(row := _split(line, delimiter))]
        width, header = usual_width(rows), header_row(rows, wanted)
        fits = header is not None and filled(rows[header]) <= width <= len(rows[header]) + 1
        names = rows[header] if fits and header is not None else []
        known = known_names([name for name in names if not _MISCUT.search(name.strip())], wanted)
        figures = sum(
            len(cell.strip()) for row in rows if len(row) == width for cell in row if is_figure(cell)
        )
        return known, width > 1, known > 1 and len(names) == width, figures

    present = [delimiter for delimiter in DELIMITERS if any(delimiter in line for line in lines)]
    present += (
        [" "] if "\t" in present and " " not in present else []
    )  # columns may be aligned with several tabs
    if present == [","] and all(line.count(",") <= 1 for line in lines) and _has_one_name(lines):
        return ";"
    return present[0] if len(present) == 1 else max(present, key=merit, default=",")


def _has_one_name(lines: list[str]) -> bool:
    """Under a header of one known name, commas can only be decimal."""
    return "," not in lines[0] and known_names([lines[0]], ()) == 1


def _split(line: str, delimiter: str) -> Row:
    if delimiter == " ":
        cells = _tokens(line)
        return (
            cells[1:]
            if cells[:1] == ["#"] and not any(map(is_figure, cells)) and known_names(cells, ()) > 1
            else cells
        )
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell longer than it allows
        return [line]


def _tokens(line: str) -> list[str]:
    return [bare or quoted.replace('""', '"') for quoted, bare in _TOKEN.findall(line)]


def _spaced_header(header: Header, rows: list[Row]) -> Header:
    """Between spaces a short row does not tell which cell it lacks. R gives its row numbers no name."""
    numbered = all(len(row) == header.width + 1 and row[0] == str(at) for at, row in enumerate(rows, 1))
    if rows and header.names and numbered and not any(":" in cell for cell in rows[0]):
        header = replace(header, names=("", *header.names), width=header.width + 1)
    if not header.names:
        header = replace(header, width=max(header.width, _widest_habit(rows)))
    # Under a ruler the columns are aligned, and a blank at the end of a row is an empty cell.
    return replace(header, shortest=header.width - header.ruled)


def _widest_habit(rows: list[Row]) -> int:
    widths = [len(row) for row in rows]
    return max((width for width in set(widths) if widths.count(width) >= max(2, len(rows) / 5)), default=0)


def _spaced_row(line: str, width: int) -> Row:
    cells = _tokens(line)
    if len(cells) < width and line.count(" ") == width - 1 and '"' not in line:
        return line.split(" ")  # single spaces, so two in a row enclose an empty cell
    if len(cells) > width and len(joined := _tokens(_DATE_THEN_CLOCK.sub(r'"\g<0>"', line))) == width:
        return joined
    if len(cells) > width and width - 1 <= len(phrases := _phrases(line)) <= width and "  " in line:
        return phrases
    return cells


def _phrases(line: str) -> Row:
    """In aligned columns, words with one space between them are one cell, such as a station's name."""
    cells: list[str] = []
    for run in re.split(r"[ \t]{2,}|\t", line.strip()):
        for figures, group in groupby(run.split(" "), is_figure):
            words = list(group)
            cells += words if figures else [" ".join(words)]
    return cells


def read_body(text: str, line: int, delimiter: str, rows: Rows) -> None:
    """Add the rows from this line on."""
    start = 0
    for _ in range(line - 1):
        start = text.find("\n", start) + 1 or len(text)
    if delimiter != " " and text.find('"', start) >= 0:
        rows.add(_quoted_rows(text, start, line, delimiter, rows.width, rows.name))
        return
    for block in _blocks(text, start):
        count = block.count("\n") + 1
        if not rows.add_regular(_all_cells(block, delimiter), line, count):
            lines = block.split("\n")
            split = (
                _spaced_row(one, rows.width) if delimiter == " " else one.split(delimiter) for one in lines
            )
            rows.add(enumerate(split, line))
        line += count


def _all_cells(block: str, delimiter: str) -> list[str]:
    """The cells of many lines, with END after each line's, split in one call for speed."""
    if delimiter != " ":
        return (block.replace("\n", delimiter + END + delimiter) + delimiter + END).split(delimiter)
    if '"' in block:
        return []
    return list(filter(None, f"{block}\n".replace("\n", f" {END} ").replace("\t", " ").split(" ")))


def _quoted_rows(
    text: str, start: int, line: int, delimiter: str, width: int, name: str
) -> Iterator[tuple[int, Row]]:
    # A quote that is still open at the end takes in the END that follows the last line.
    lines = chain((one + "\n" for block in _blocks(text, start) for one in block.split("\n")), [END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    at = line
    unclosed = "{}, line {}: a quotation mark opens here and is not closed."
    try:
        for row in reader:
            after = line + reader.line_num
            if after > at + 1:
                if after == at + 2 and row[-1].endswith(END):
                    row = row[:-1] or ["?"]  # the file was cut off inside its last line
                elif row[-1].endswith(END) or _holds_rows(row, delimiter, width):
                    raise InputError(unclosed.format(name, at))
            if row != [END]:
                yield at, row
            at = after
    except csv.Error:
        raise InputError(unclosed.format(name, at)) from None


def _holds_rows(row: Row, delimiter: str, width: int) -> bool:
    """A cell may span lines, but one that holds a row's worth of delimiters has swallowed a row."""
    return any(
        "\n" in cell and cell.count(delimiter) >= width - 1 and any(map(is_figure, cell.split(delimiter)))
        for cell in row
    )


def _blocks(text: str, start: int) -> Iterator[str]:
    """Runs of whole lines, without the last one's line end."""
    while start < len(text):
        end = text.find("\n", min(start + _BLOCK, len(text) - 1))
        end = len(text) if end < 0 else end
        yield text[start:end]
        start = end + 1


def _filled_lines(text: str) -> Iterator[tuple[int, str]]:
    lines = (line for block in _blocks(text, 0) for line in block.split("\n"))
    return ((at, line) for at, line in enumerate(lines, 1) if line.strip())
