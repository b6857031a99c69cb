"""Tables in text. The first lines show the delimiter and the header; Arrow splits the rest."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np
import pyarrow.csv

from ...model import limits
from ...model.arrays import Indices
from ...model.errors import InputError
from ...model.units import is_unit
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
from .table import Column, Table, arrow, compute, require_fill, require_width, to_arrow, to_numpy

Lines: TypeAlias = list[tuple[int, Row]]  # rows, each with the number of its line

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_UNUSED = "\x1f"  # a delimiter that no text has
_SAMPLE_CHARACTERS = 1 << 18
_WRAPPED = re.compile(r'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)
_TOKEN = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
_MISCUT = re.compile(r'[;\t|]|,"|:$')  # in a name that the wrong delimiter cut out
_DATE_THEN_CLOCK = re.compile(r"(?<![^ \t])\d+[-/.]\d+[-/.]\d+ \d+:[^ \t]+")
_TOTALS = {"total", "totals", "grand total", "sum", "average", "mean", "summe", "gesamt"}
# A title and the number of columns, which a grid's dimensions or a comment may follow.
_GEOEAS = re.compile(r"[^\n]*+\n[ \t]*+([1-9]\d{0,5})(?:[ \t,;][^\n]*+)?\n")


def read_delimited(text: str, name: str, delimiter: str | None, hints: Hints) -> Table:
    _require_short_lines(text, name)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if (first := _WRAPPED.match(text)) and known_names(first[1].split(","), ()) > 1:
        # A spreadsheet took each for one cell.
        text = _WRAPPED.sub(lambda line: line[1].replace('""', '"'), text)
    lines = _first_lines(text)
    for line in lines.values():
        require_width(max(map(line.count, ",;\t|")) + 1, name)
    if geoeas := _geoeas(text):
        header, delimiter, above = geoeas
        head, remarks = Lines(), ["GeoEAS"]
    else:
        delimiter = delimiter or _likeliest_delimiter([*lines.values()], hints)
        if hints.leading and delimiter == " ":  # free text may follow, with any number of words
            text = re.sub(rf"(?m)^((?:[ \t]*+[^ \t\n]++){{{hints.leading}}}).*", r"\1", text)
            lines = _first_lines(text)
        head = [(at, row) for at, line in lines.items() if filled(row := _cells(line, delimiter))]
        header = find_header([row for _, row in head], hints)
        above = head[header.start - 1][0] if header.start else 0
        remarks = [f"cells between {_DELIMITERS.get(delimiter, repr(delimiter))}"] if delimiter != "," else []
    first_rows = [row for _, row in head[header.start :]]
    if delimiter == " " and head:
        header = _spaced_header(header, first_rows)
    require_width(len(header.names), name)
    if not header.names:
        return Table(name, (), [], np.zeros(0, np.int64))
    start = 0
    for _ in range(above):
        start = text.find("\n", start) + 1 or len(text)
    body = text[start:]
    if delimiter == " ":
        columns, numbers, odd = _split_at_spaces(body, above + 1, len(header.names), name)
    else:
        usual = usual_width(first_rows) or len(header.names)
        columns, numbers, odd = _split(body, above + 1, delimiter, usual, name)
    table = Table(name, header.names, columns, numbers, delimiter=delimiter, remarks=tuple(remarks))
    return fitted(table, odd, header, head)


def _require_short_lines(text: str, name: str) -> None:
    start, advice = 0, "Is it a table, with a row on each line?"
    while len(text) - start > limits.LINE_CHARACTERS:
        if (end := text.rfind("\n", start, start + limits.LINE_CHARACTERS + 1)) < 0:
            length = (text.find("\n", start) + 1 or len(text)) - start
            limits.require(length, limits.LINE_CHARACTERS, f"characters in a line of {name}", advice)
        start = end + 1


def _first_lines(text: str) -> dict[int, str]:
    """Those that are not empty, by their numbers. Of very long lines a few will do."""
    found, size = dict[int, str](), 0
    for at, (line,) in enumerate((match.groups() for match in re.finditer(r"(.*)\n?", text)), 1):
        if line.strip():
            found[at] = line
            size += len(line) if len(line) > 1000 else 0
        if len(found) == SAMPLE or (size > _SAMPLE_CHARACTERS and len(found) >= 5):
            break
    return found


def _likeliest_delimiter(lines: list[str], hints: Hints) -> str:
    """The one that gives a header of known names, and below it most figures in rows of one width."""

    def merit(delimiter: str) -> tuple[int, bool, bool, int]:
        rows = [row for line in lines if filled(row := _cells(line, delimiter))]
        width, header = usual_width(rows), header_row(rows, hints.wanted)
        names = [] if header is None else rows[header]
        names = names if filled(names) <= width <= len(names) + 1 else []
        known = known_names([name for name in names if not _MISCUT.search(name.strip())], hints.wanted)
        figures = [cell.strip() for row in rows if len(row) == width for cell in row if is_figure(cell)]
        return known, width > 1, known > 1 and len(names) == width, sum(map(len, figures))

    text = "".join(lines)
    present = [one for one in _DELIMITERS if one in text or (one == " " and "\t" in text)]  # tabs may align
    if present == [","] and "," not in lines[0] and known_names(lines[:1], ()):
        # Under one name, commas are decimal.
        return ";" if all(line.count(",") <= 1 for line in lines) else ","
    return present[0] if len(present) == 1 else max(present, key=merit, default=",")


def _cells(line: str, delimiter: str) -> Row:
    if delimiter == " ":
        cells = [bare or quoted.replace('""', '"') for quoted, bare in _TOKEN.findall(line)]
        is_header = cells[:1] == ["#"] and not any(map(is_figure, cells)) and known_names(cells, ()) > 1
        return cells[1:] if is_header else cells
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell longer than it allows
        return [line]


def _geoeas(text: str) -> tuple[Header, str, int] | None:
    """GeoEAS and GSLIB files have a line for each column. Its header, its delimiter, and the lines above the rows."""
    if not (opening := _GEOEAS.match(text)) or (width := int(opening[1])) < 2:
        return None
    lines, row = list[str](), list[str]()
    for found in re.compile(r".*\S.*").finditer(text, opening.end()):
        lines.append(found[0].strip().rstrip(",;"))
        row = re.split(r"[ \t]*+[,;][ \t]*+|[ \t]++", lines[-1])
        is_row = 2 * sum(map(is_figure, row)) > len(row) and (len(lines) < 3 or len(row) > 1)
        if is_row or len(lines) > width:
            break
    if not len(lines) - 1 == len(row) == width or 2 * sum(map(is_figure, row)) <= width:
        return None
    names, units = zip(*map(_name_and_unit, lines[:-1]), strict=True)
    if len(set(names)) < width:
        names = tuple(" ".join(line.split()) for line in lines[:-1])
    delimiter = ";" if ";" in lines[-1] else "," if lines[-1].count(",") == width - 1 else " "
    return Header(None, 0, names, width, units), delimiter, width + 2


def _name_and_unit(line: str) -> tuple[str, str]:
    """A name may be followed by a unit and a description, as in "Por % core porosity"."""
    words = line.split() or [""]
    for at, word in enumerate(words[1:3], 1):
        if is_unit(unit := word.strip("()[],;")):
            return " ".join(words[:at]).rstrip(",;:"), unit
    name = re.split(r"\s{2,}|\t| - |: ", line)[0]
    return (name if len(name.split()) <= 2 else words[0]), ""


def _split(
    body: str, line: int, delimiter: str, width: int, name: str
) -> tuple[list[Column], Indices, Lines]:
    """The rows of this width as columns, with their lines; and the other rows. `body` begins at `line`."""
    quoted, cut_off = delimiter != _UNUSED and '"' in body, False
    if not delimiter.isascii():
        body, delimiter = body.replace(delimiter, "\x1e"), "\x1e"
    if quoted:
        if f'{delimiter} "' in body or ' "' in body[:100]:
            body = re.sub(rf'(?m)({re.escape(delimiter)}|^) +"', r'\1"', body)
        last = body.rstrip("\n").rfind("\n") + 1
        ends_in_quotes = re.search(rf'(?:^|{re.escape(delimiter)})"[^"]+$', body[last:]) is not None
        if cut_off := ends_in_quotes and body.count('"') % 2 == 1:
            body = body[:last]
    unclosed = InputError(f"{name}: a quotation mark opens and is not closed.")
    misfits: list[Any] = []
    names = list(map(str, range(width)))

    def set_aside(row: Any) -> str:
        misfits.append(row)
        return "skip"

    try:
        parsed = pyarrow.csv.read_csv(
            arrow.BufferReader(_in_arrows_memory(body or "\n")),
            arrow.csv.ReadOptions(
                use_threads=False, column_names=names, block_size=4 * limits.LINE_CHARACTERS
            ),
            arrow.csv.ParseOptions(
                delimiter=delimiter,
                quote_char=quoted and '"',
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, "large_string"),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except arrow.ArrowInvalid:
        raise unclosed from None
    columns = [Column(cells) for cells in parsed.columns]
    odd = {row.number - 1: _cells(row.text, delimiter) for row in misfits}
    if not odd and not quoted:
        return columns, np.arange(line, line + len(parsed)), []
    rows = np.delete(np.arange(len(parsed) + len(odd)), list(odd))
    heights = np.ones(len(rows) + len(odd) + 1, np.int64)  # of each row, in lines
    if quoted and len(heights) - 1 < body.count("\n") + 1:
        tall = {row: cell for row, cells in odd.items() for cell in [delimiter.join(cells)] if "\n" in cell}
        for column in columns:
            for at in np.flatnonzero(column.matches("\n")).tolist():
                tall[rows[at]] = tall.get(rows[at], "") + column.cells[at].as_py()
        for row, cell in sorted(tall.items()):
            heights[row] += cell.count("\n")
            # A cell may span lines, but one that holds a row's worth of delimiters has swallowed a row.
            swallowed = cell.partition("\n")[2].split(delimiter)
            if len(swallowed) >= width and any(map(is_figure, swallowed)):
                first = line + heights[:row].sum()
                raise InputError(f"{name}, line {first}: a quotation mark opens here and is not closed.")
    lines = line + np.cumsum(heights) - heights
    others: Lines = [(int(lines[row]), cells) for row, cells in odd.items()]
    return columns, lines[rows], [*others, (int(lines[-1]), ["?"])] if cut_off else others


def _in_arrows_memory(text: str) -> Any:
    """A thread of Arrow's that let go of Python's memory just as the program ends would abort it."""
    pieces = range(0, len(text), 1 << 20)
    buffer = arrow.allocate_buffer(len(text) if text.isascii() else len(text.encode(errors="replace")))
    with arrow.FixedSizeBufferWriter(buffer) as writer:
        for start in pieces:
            writer.write(text[start : start + pieces.step].encode(errors="replace"))
    return buffer


def _spaced_header(header: Header, rows: list[Row]) -> Header:
    """Between spaces a short row does not tell which cell it lacks. R gives its row numbers no name."""
    names = header.names
    if header.row is None:
        habits = [size for size, count in Counter(map(len, rows)).items() if count >= max(2, len(rows) / 5)]
        names = ("",) * max([len(names), *habits])
    elif rows and all(len(row) == len(names) + 1 and row[0] == str(at) for at, row in enumerate(rows, 1)):
        names = names if any(":" in cell for cell in rows[0]) else ("", *names)
    # Under a ruler the columns are aligned, and a blank at the end of a row is an empty cell.
    return replace(header, names=names, shortest=len(names) - 1 if header.ruled else len(names))


def _split_at_spaces(body: str, line: int, width: int, name: str) -> tuple[list[Column], Indices, Lines]:
    (whole,), lines, others = _split(body, line, _UNUSED, 1, name)
    words = compute.ascii_split_whitespace(compute.ascii_trim_whitespace(whole.cells))
    regular = (to_numpy(compute.list_value_length(words)) == width) & ~whole.matches('"')
    cells = compute.list_flatten(words.take(to_arrow(np.flatnonzero(regular)))).combine_chunks()
    columns = [Column(cells.take(to_arrow(np.arange(at, len(cells), width)))) for at in range(width)]
    odd = zip(lines[~regular].tolist(), whole.take(np.flatnonzero(~regular)).cells.to_pylist(), strict=True)
    return columns, lines[regular], [*others, *((at, _spaced_row(text, width)) for at, text in odd if text)]


def _spaced_row(line: str, width: int) -> Row:
    cells = _cells(line, " ")
    if len(cells) < width and line.count(" ") == width - 1 and '"' not in line:
        return line.split(" ")  # single spaces, so two in a row enclose an empty cell
    if len(cells) <= width:
        return cells
    if len(joined := _cells(_DATE_THEN_CLOCK.sub(r'"\g<0>"', line), " ")) == width:
        return joined
    # In aligned columns, words with one space between them are one cell, such as a station's name.
    phrases: list[str] = []
    for run in re.split(r"[ \t]{2,}|\t", line.strip()):
        for figures, group in groupby(run.split(" "), is_figure):
            words = list(group)
            phrases += words if figures else [" ".join(words)]
    return phrases if width - 1 <= len(phrases) <= width and "  " in line else cells


def fitted(table: Table, odd: Lines, header: Header, head: Lines) -> Table:
    """The table at its header's width, with those of the `odd` rows that are data, and an account of the others.

    `head` holds the first rows of the file: those that `header` counts.
    """
    width = len(header.names)
    titles = head[: header.start if header.row is None else header.row]
    repeat = [] if header.row is None else [cell.strip() for cell in head[header.row][1]]
    require_fill(
        len(table) * (width - len(table.columns)) + sum(width - len(row) for _, row in odd), table.name
    )
    doubtful = np.flatnonzero(_doubtful(table, header, repeat))
    cells = zip(*(column.take(doubtful).cells.to_pylist() for column in table.columns), strict=True)
    odd = odd + [
        (line, [cell or "" for cell in row])
        for line, row in zip(table.lines[doubtful].tolist(), cells, strict=True)
    ]
    flaws = {"above": [line for line, row in titles if len(row) == width and sum(map(is_figure, row)) > 1]}
    kept: Lines = []
    for line, row in sorted(odd, key=lambda one: one[0]):
        if filled(row) and [cell.strip() for cell in row] != repeat:
            if flaw := _flaw(row, header):
                flaws.setdefault(flaw, []).append(line)
            if flaw in (None, "padded"):
                kept.append((line, row))
    remarks = [f"passed over {len(titles)} line(s) above the table"] if titles else []
    if header.unit_rows:
        remarks.append(
            f"took line {head[len(titles) + 1][0]} for units (data.units_row = false reads it as data)"
        )
    table = _merged(table, doubtful, kept)
    if _ends_with_totals(table):
        flaws["totals"], table = [int(table.lines[-1])], table.take(np.arange(len(table) - 1))
    _refuse_misfits(table, flaws.get("long", []))
    return replace(
        table,
        remarks=(*table.remarks, *remarks),
        flaws={flaw: lines for flaw, lines in flaws.items() if lines},
        units=dict(enumerate(header.units)),
        unit_rows=header.unit_rows,
        preamble=[row for _, row in titles],
    )


def _doubtful(table: Table, header: Header, repeat: Row) -> Any:
    """The rows that may be empty, a comment, the header again, too short or too long."""
    if len(table.columns) < (filled(header.names) or len(header.names)) or not table.columns:
        return np.ones(len(table), bool)
    texts = [compute.ascii_ltrim_whitespace(table.columns[0].cells)]
    begins = [compute.starts_with(texts[0], start) for start in ("#", "```", *filter(None, repeat[:1]))]
    found = ~(to_numpy(compute.binary_length(texts[0])) > 0) | np.any([*map(to_numpy, begins)], axis=0)
    for spare in table.columns[len(header.names) :]:
        found |= spare.matches(r"\S")
    return found


def _flaw(row: Row, header: Header) -> str | None:
    width = len(header.names)
    if row[0].lstrip().startswith(("#", "```")) and (len(row) != width or not any(map(is_figure, row))):
        return "comment"
    if filled(row) > width:
        return "long"
    if len(row) < (filled(header.names) or width):
        return "short" if len(row) < header.shortest else "padded"
    return None


def _merged(table: Table, removed: Indices, added: Lines) -> Table:
    """With a column for each name, and the rows in the order of their lines."""
    columns = list(table.columns[: len(table.names)])
    columns += [Column(arrow.nulls(len(table), "large_string"))] * (len(table.names) - len(columns))
    lines = np.append(table.lines, [line for line, _ in added]).astype(np.int64) if added else table.lines
    for at, column in enumerate(columns if added else ()):
        cells = [row[at].strip() or None if at < len(row) else None for _, row in added]
        columns[at] = Column(arrow.chunked_array([*column.cells.chunks, arrow.array(cells, "large_string")]))
    table = replace(table, columns=columns, lines=lines)
    if not added and not len(removed):
        return table
    rows = np.delete(np.arange(len(lines)), removed)
    return table.take(rows[np.argsort(lines[rows], kind="stable")])


def _ends_with_totals(table: Table) -> bool:
    if len(table) > 1:
        for column in table.columns:
            if label := column[len(table) - 1]:
                return label.rstrip(":").casefold() in _TOTALS and column.where(label.__eq__).sum() == 1
    return False


def _refuse_misfits(table: Table, long: Sequence[int]) -> None:
    """A few bad lines are accidents. Where they are many, the file is not what it was taken for."""
    if len(long) <= min(max(1, len(table) / 10), len(table)):
        return
    advice = "Check the header, or set data.delimiter."
    if table.delimiter == ",":
        advice = "Numbers with a decimal comma need quotes, or semicolons between them."
    elif table.delimiter == " " and not table.has_header:
        advice = (
            "If the rows end in free text, name the columns before it in data.columns or data.sensors_columns, as in "
            '["sensor", "lat", "lon", "..."].'
        )
    raise InputError(
        f"{table.name}, line {long[0]}: there are more cells than the {len(table.names)} columns, as in "
        f"{len(long):,} line(s) in all. {advice}"
    )
