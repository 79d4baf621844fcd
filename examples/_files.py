"""Reading the examples' tables, however they were saved, or saying what is wrong with them."""

import codecs
import csv
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

MISSING = {"", "na", "n/a", "nan", "null", "#n/a"}


def read_table(
    path: str | Path, columns: Sequence[str], *, dates: Sequence[str] = (), text: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """The named columns of a delimited file: numbers, except those in ``dates`` and ``text``.

    A missing number is NaN. A file that cannot be read ends the program with the cause.
    """
    names = list(dict.fromkeys([*columns, *dates, *text]))
    lines = _decode(Path(path)).splitlines()
    first, delimiter, header = _find_header(path, lines, names)
    reader = csv.reader(lines[first + 1 :], delimiter=delimiter, skipinitialspace=True)
    rows = [(first + 1 + reader.line_num, row) for row in reader if any(map(str.strip, row))]
    if not rows:
        raise SystemExit(f"{path} has a header but no rows. Pass the whole file.")

    # R numbers the rows in a first field that has no header. A spreadsheet then pads the header,
    # which looks like a last column with no name: only a column of dates can tell the two apart.
    named = len(header)
    while not header[named - 1]:
        named -= 1
    numbered = all(
        row[0].strip().removesuffix(".0").isdigit() and len(row) > named for _, row in rows[:20]
    )
    longer = numbered and 2 * sum(bool(row[named].strip()) for _, row in rows[:20]) > len(rows[:20])
    shift = int(longer and (named == len(header) or bool(dates)))
    for number, row in rows:
        if len(row) < named + shift or any(map(str.strip, row[max(len(header), named + shift) :])):
            raise SystemExit(
                f"{path}, line {number}: found {len(row)} fields, but the header names {named}. "
                "Mend or remove that line."
            )

    table = {}
    for name in names:
        index = header.index(_key(name)) + shift
        parse = _date if name in dates else str if name in text else _number
        values = []
        for number, row in rows:
            field = row[index].strip()
            try:
                values.append(
                    parse(
                        field.replace(",", ".") if parse is _number and delimiter == ";" else field
                    )
                )
            except ValueError:
                wanted = (
                    "a date like 2015-02-02 14:19:00" if name in dates else "a number like 1234.5"
                )
                raise SystemExit(
                    f"{path}, line {number}: {name} is {field!r}. Write it as {wanted}."
                ) from None
        table[name] = np.array(values)
    return table


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SystemExit(
            f"Cannot read {path}: {error.strerror}. Pass the data file's path."
        ) from None
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # The columns that examples read are ASCII, so other bytes need no guess at a code page.
    return raw.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")


def _key(name: str) -> str:
    return " ".join(name.split()).casefold()


def _find_header(
    path: str | Path, lines: list[str], names: list[str]
) -> tuple[int, str, list[str]]:
    """The first line that names every wanted column, its delimiter and its fields."""
    missing = names
    for number, line in enumerate(lines[:30]):
        for delimiter in ",;\t|":
            try:
                fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            header = [_key(field) for field in fields]
            lacking = [name for name in names if _key(name) not in header]
            if not lacking:
                if twice := [name for name in names if header.count(_key(name)) > 1]:
                    raise SystemExit(f"{path} has two columns named {twice[0]}. Keep one.")
                return number, delimiter, header
            missing = min(missing, lacking, key=len)
    begins = f"It begins {lines[0][:80]!r}" if lines else "It is empty"
    raise SystemExit(
        f"{path} has no column named {', '.join(missing)}. {begins}. "
        "Pass the file that this example's --help describes."
    )


def _number(field: str) -> float:
    if field.casefold() in MISSING:
        return math.nan
    value = float(field.replace("\N{MINUS SIGN}", "-"))
    if math.isinf(value):
        raise ValueError(field)
    return value


def _date(field: str) -> np.datetime64:
    date = datetime.fromisoformat(field.replace("/", "-"))
    return np.datetime64(date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date)
