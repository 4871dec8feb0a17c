"""Excel workbooks. The chosen sheet becomes text with a tab after each cell, and no separator is guessed."""

import csv
import io
import re
import warnings
import zipfile
from typing import Any

from .numbers import is_number
from .source import MOST_IN_MEMORY, FileFault, Source


def _has_numbers(sheet: Any) -> bool:
    """Or dates, or formulas that could give them."""
    sheet.reset_dimensions()  # Some programs declare a wrong size, and rows past it would be dropped.
    cells = (cell for row in sheet.iter_rows() for cell in row)
    return any(cell.data_type in ("f", "d") or is_number(str(cell.value)) for cell in cells)


def _chosen_sheet(source: Source, book: Any, role: str) -> str:
    """A key is a sheet, a column of the sheet that the role would choose, or SHEET:COLUMN."""
    titles = [sheet.title for sheet in book.worksheets if _has_numbers(sheet)]
    name, _, column = source.key.partition(":")
    known = [title.casefold() for title in titles]
    if name.casefold() not in known and (len(titles) == 1 or role.casefold() in known):
        name, column = "", source.key
    source.key = name
    title = source.chosen(titles, role)
    source.key = column
    return title


def _awaits_calculation(source: Source) -> bool:
    """Programs that cannot calculate store 0 for each formula, and ask Excel to work it out on opening."""
    with source.open() as handle, zipfile.ZipFile(handle) as archive:
        settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))


def _as_text(source: Source, values: Any, formulas: Any) -> bytes:
    """The two are the same sheet, with the stored values and with the formulas."""
    text, placeholders = io.StringIO(), (None, 0) if _awaits_calculation(source) else (None,)
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    values.reset_dimensions()
    for count, (row, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        for cell, formula in zip(row, written, strict=True):
            if formula.data_type == "f" and cell.data_type != "str" and cell.value in placeholders:
                raise source.fault(
                    f"cell {formula.coordinate} of sheet {source.sheet!r} is a formula with no stored value; "
                    "open the workbook in a spreadsheet program, and save it again"
                )
        writer.writerow([*(cell.value for cell in row), None])
        source.check_size((count, len(row)))
        if text.tell() > MOST_IN_MEMORY:
            break
    return text.getvalue().encode()


def replace_by_sheet(source: Source, role: str) -> None:
    import openpyxl

    try:
        with source.open() as first, source.open() as second, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns of styles and extensions, which hold no values.
            values = openpyxl.load_workbook(first, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(second, read_only=True)
            source.sheet = _chosen_sheet(source, formulas, role)
            text = _as_text(source, values[source.sheet], formulas[source.sheet])
    except FileFault:
        raise
    except Exception as error:
        # Damage can surface as almost any error of zipfile or the XML parser.
        raise source.fault(f"is damaged ({error})") from None
    source.replace(text)
