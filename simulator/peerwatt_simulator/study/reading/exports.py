"""Finds the meter exports in a folder, and reads them on every core."""

import os
import posixpath
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import msgspec

from peerwatt_files.formats.document import is_data_file
from peerwatt_files.meters.history import MeterHistory, read_meters
from peerwatt_files.meters.roles import DaylightUseError
from peerwatt_files.options import Options
from peerwatt_market.slots import Calendar
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study import workers

_WORTH_PROGRESS, _WORTH_PROCESSES = 2 * 10**6, 8 * 10**6  # Bytes of text in all files together.
_PACKED = ".xlsx", ".xlsm", ".zip"
_PACKED_WORK = 30  # Reading a byte of these, against one of text.
_DEEPEST = 4  # Folders within folders.
# Nobody would expect a study to read these, so it does not mention them.
_CLUTTER = re.compile(r"(\.|~\$).*|(readme|licen[cs]e)\b.*|thumbs\.db|desktop\.ini|__macosx|.*\.(toml|bak|md)")


@dataclass
class Exports:
    """What a folder holds. Each file goes by its path within the folder."""

    histories: dict[str, MeterHistory] = field(default_factory=dict)  # By meter: its file, less the ending.
    file_of: dict[str, str] = field(default_factory=dict)  # By meter.
    daylight_use: set[str] = field(default_factory=set)  # Meters headed as use, which flow only while the sun is up.
    refusals: dict[str, str] = field(default_factory=dict)  # By file: why it could not be read.
    other_files: list[str] = field(default_factory=list)  # Of a kind that no export is.
    other_folders: list[str] = field(default_factory=list)  # Those that were not looked into.


class _Read(NamedTuple):
    meters: dict[str, MeterHistory]
    is_daylight_use: bool = False


def read_exports(
    folder: Path, options: Options, progress: Callable[[str], None], *, subfolders: bool, skip: Collection[str] = ()
) -> Exports:
    """Reads each file of a folder but those in `skip`. One that cannot be read is listed, and stops no other."""
    exports = Exports()
    paths = _data_files(folder, "", _DEEPEST if subfolders else 0, exports)
    if not paths:
        hint = "; to read the folders in it, set `subfolders = true`" if exports.other_folders else ""
        raise PeerwattError(f"{folder} holds no meter exports (CSV, Excel, XML, JSON or zip){hint}")
    # A folder that holds every file, as unpacking an archive makes one, says nothing of whose they are.
    common = posixpath.commonpath([posixpath.dirname(file) for file in paths])
    stems = {file: str(PurePosixPath(file).relative_to(common).with_suffix("")) for file in paths}
    uses_of_stem = Counter(stems.values())
    files = sorted((file for file in paths if file not in skip), key=_in_natural_order)
    work = sum(paths[file].stat().st_size * (_PACKED_WORK if file.lower().endswith(_PACKED) else 1) for file in files)

    def report(done: int) -> None:
        if work >= _WORTH_PROGRESS:
            progress(f"Reading the exports: {done} of {len(files)}")

    jobs = [partial(_read, paths[file], options) for file in files]
    found = workers.run_jobs(jobs, report, worth_processes=work >= _WORTH_PROCESSES)
    for file, read in zip(files, found, strict=True):
        if isinstance(read, str):
            exports.refusals[file] = read
            continue
        for meter, history in read.meters.items():
            name = f"{stems[file]} {meter}".strip()
            if uses_of_stem[stems[file]] > 1 or name in exports.histories:
                name = f"{stems[file]}{PurePosixPath(file).suffix} {meter}".strip()
            exports.histories[name], exports.file_of[name] = history, file
            if read.is_daylight_use:
                exports.daylight_use.add(name)
    return exports


def readable(name: str) -> str:
    """A file's name as text. Unpacking an archive from Windows can leave bytes that are not UTF-8."""
    try:
        name.encode()
    except UnicodeEncodeError:
        name = os.fsencode(name).decode("cp1252", "replace")
    return unicodedata.normalize("NFC", name)


def _data_files(folder: Path, prefix: str, depth: int, exports: Exports) -> dict[str, Path]:
    """The files to read. Whatever else the folder holds is listed in `exports`."""
    try:
        entries = sorted(path for path in folder.iterdir() if not _CLUTTER.fullmatch(path.name.lower()))
    except OSError as error:
        raise PeerwattError(f"cannot read the folder {folder}: {error.strerror}") from None
    paths: dict[str, Path] = {}
    for path in entries:
        name = prefix + readable(path.name)
        if not path.is_dir():
            if is_data_file(path.name) and path.is_file() and name not in paths:
                paths[name] = path
            else:
                exports.other_files.append(name)
        elif (path / "report.html").exists() and (path / "cases.csv").exists():
            continue  # The results of an earlier study.
        elif depth:
            paths |= _data_files(path, f"{name}/", depth - 1, exports)
        else:
            exports.other_folders.append(name)
    return paths


def _in_natural_order(name: str) -> str:
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), name)


def _read(path: Path, options: Options, done: workers.StepDone) -> _Read | str:
    """The file's meters, or the reason why a study cannot use it."""
    try:
        try:
            found = _Read(read_meters(path, options))
        except DaylightUseError as doubt:  # The other files may settle it, once the meters are grouped.
            found = _Read(read_meters(path, msgspec.structs.replace(options, import_column=doubt.column)), True)
            if len(found.meters) > 1:
                raise
        for history in found.meters.values():
            history.net_wh(Calendar(60, "UTC"), range(1))  # Refuses readings with no time zone, or by the day.
    except PeerwattError as error:
        return readable(str(error).removeprefix(str(path)).lstrip(":, "))
    finally:
        done()
    return found
