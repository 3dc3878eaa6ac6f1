"""Reads a meter export as the utility hands it over, or a folder of them."""

import re
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from peerwatt_files.formats.document import Document, is_data_file, open_document
from peerwatt_files.formats.sheet import read_sheets
from peerwatt_files.meters.choice import SeveralMetersError
from peerwatt_files.meters.greenbutton import read_green_button
from peerwatt_files.meters.nem12 import is_nem12, read_nem12
from peerwatt_files.meters.readings import MeterHistory
from peerwatt_files.meters.tabular import read_tabular
from peerwatt_files.options import NO_OPTIONS, Options
from peerwatt_files.tables.columns import read_columns
from peerwatt_runtime.errors import PeerwattError

__all__ = ["MeterHistory", "read_history", "read_homes", "read_meters"]


def read_history(path: Path, options: Options = NO_OPTIONS) -> MeterHistory:
    """Reads one meter's export. Raises PeerwattError, naming the option that settles it, where the file is in doubt."""
    return _reader(open_document(path, options))()


def read_homes(folder: Path, options: Options = NO_OPTIONS) -> dict[str, MeterHistory]:
    """Reads a folder of exports: a home for each file, by its name, or for each meter of a file that holds several."""
    try:
        paths = [path for path in folder.iterdir() if is_data_file(path.name) and path.is_file()]
    except OSError as error:
        raise PeerwattError(f"cannot read the folder {folder}: {error.strerror}") from None
    if not paths:
        raise PeerwattError(f"{folder} holds no meter exports (CSV, Excel, XML, JSON or zip)")
    stems = [path.stem for path in paths]
    homes: dict[str, MeterHistory] = {}
    for path in sorted(paths, key=lambda path: re.sub("[0-9]+", lambda n: n[0].zfill(20), path.name)):
        name = path.stem if stems.count(path.stem) == 1 else path.name
        homes |= {f"{name} {meter}".strip(): history for meter, history in read_meters(path, options).items()}
    return homes


def read_meters(path: Path, options: Options = NO_OPTIONS) -> dict[str, MeterHistory]:
    """Reads each meter of a file, by its id. The key is empty where the file holds only one."""
    document = open_document(path, options)
    read = _reader(document)
    notes = list(document.notes)
    try:
        return {"": read()}
    except SeveralMetersError as several:
        meters = several.meters
    histories = {}
    for meter in meters:
        document.options, document.notes = replace(options, meter=meter), list(notes)
        histories[meter] = read()
    return histories


def _reader(document: Document) -> Callable[[], MeterHistory]:
    """Parses once what may then be read for each meter."""
    if document.is_xml:
        return lambda: read_green_button(document)
    sheets = read_sheets(document)
    if sheets and is_nem12(sheets[0]):
        return lambda: read_nem12(sheets[0])
    tables = read_columns(document, sheets)
    return lambda: read_tabular(document, tables)
