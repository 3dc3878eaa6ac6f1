"""A file's bytes under the name that messages give it, unpacked and decoded within limits."""

import io
import re
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from peerwatt_files.options import Options
from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError

MAX_ROWS = 2_000_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 2_000
MAX_ELEMENTS = 2_000_000  # Of XML and JSON, where each costs far more memory than a cell.
_MAX_MEMBERS = 1_000
# What no text has: a sign or a capital inside a word, an accented letter between digits, a byte that means nothing.
_MISPLACED = re.compile(r"[A-Za-z][^\x00-\x7f\xa0\xb4\xb7\xdf-\xffœšž\u2013\u2019][a-z]|[0-9][\xc0-\xd6][-0-9]|\ufffd")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or CSV",
    b"%PDF": "a PDF; download the data as CSV or Excel",
    b"\x1f\x8b": "packed with gzip; unpack it",
}


@dataclass
class Document:
    """One file being read: its bytes, what the user said about it, and the notes made so far."""

    name: str
    data: bytes
    options: Options
    notes: list[str] = field(default_factory=list)
    guessed_encoding: str | None = None

    def error(self, cause: str) -> PeerwattError:
        """An error to raise, with the file's name before the cause."""
        if self.guessed_encoding and not cause.isascii():
            cause += f" (it was read as {self.guessed_encoding}; if letters look wrong, save it as UTF-8)"
        return PeerwattError(f"{self.name}: {cause}")

    def note(self, text: str) -> None:
        """Records an assumption for the user to see, once."""
        if text not in self.notes:
            self.notes.append(text)

    def limit(self, count: int, most: int, what: str) -> None:
        """Refuses the file if it holds more than `most` of `what`."""
        if count > most:
            raise self.error(f"it has more than the limit of {most:,} {what}")

    @property
    def is_zip(self) -> bool:
        """Whether the file is a zip archive, as a workbook is."""
        return self.data.startswith(b"PK\x03\x04")

    def text(self) -> str:
        """Decodes the file: as the user says, or as Unicode, or else as Western European text with a note."""
        for start, kind in _FOREIGN.items():
            if self.data.startswith(start):
                raise self.error(f"this is {kind}")
        try:
            text = files.decode(self.data, self.options.encoding)
        except UnicodeError:
            if self.options.encoding:
                raise self.error(f"this is not {self.options.encoding}; give another with --encoding") from None
            text, name = _as_code_page(self.data.removeprefix(b"\xef\xbb\xbf"))
            self.guessed_encoding = name
            self.note(f"It is not Unicode, so it was read as {name}; --encoding names another.")
        if "\0" in text:
            raise self.error("this is not text, or it is damaged: it holds zero bytes")
        if not text or text.isspace():
            raise self.error("it is empty")
        return text

    @property
    def is_xml(self) -> bool:
        """Whether it is XML, and no web page."""
        return not self.is_zip and bool(re.match(r"\s*<(?!!doctype html|html|table)", self.text(), re.IGNORECASE))

    def xml(self) -> Element:
        """Parses the file as XML, without entities."""
        text = self.text().lstrip()
        self.limit(text.count("<"), MAX_ELEMENTS, "XML tags")
        try:
            root: Element = ElementTree.fromstring(text)
        except DefusedXmlException:
            raise self.error("it declares XML entities, which are not read") from None
        except (ParseError, ValueError, LookupError) as error:
            raise self.error(f"this is not valid XML: {error}") from None
        return root

    def members(self) -> dict[str, bytes]:
        """Unpacks a zip archive into its files' bytes by name. The declared sizes are checked first."""
        self.limit(self.data.count(b"PK\x01\x02"), _MAX_MEMBERS, "packed files")
        try:
            with zipfile.ZipFile(io.BytesIO(self.data)) as archive:
                entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
                self.limit(sum(entry.file_size for entry in entries), files.MAX_BYTES, "bytes when unpacked")
                if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
                    raise self.error("it is packed in an unusual way; unpack it")
                return {entry.filename: archive.open(entry).read(entry.file_size + 1) for entry in entries}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
            raise self.error("this Excel or zip file is damaged, cut short or password-protected") from None


def _as_code_page(data: bytes) -> tuple[str, str]:
    """The text and the name of its encoding: that of Windows, unless only that of old Macs makes sense of it."""
    windows, mac = (files.decode(data, encoding, errors="replace") for encoding in ("cp1252", "mac_roman"))
    if _MISPLACED.search(windows[:100_000]) and not _MISPLACED.search(mac[:100_000]):
        return mac, "Mac Roman"
    return windows, "Windows-1252 (Latin-1)"


def open_document(path: Path, options: Options) -> Document:
    """Opens a file, or the one file in the zip archive that many utilities hand over."""
    document = Document(str(path), files.read_bytes(path), options)
    if not document.is_zip or b"[Content_Types].xml" in document.data:
        return document
    members = document.members()
    if "content.xml" in members:
        raise document.error("this is an OpenDocument file; save it as .xlsx or CSV")
    names = [name for name in members if is_data_file(PurePosixPath(name).name)]
    if len(names) != 1:
        raise document.error(f"this archive holds {len(names)} data files; unpack it and name one")
    return Document(f"{path} ({names[0]!r})", members[names[0]], options)


def is_data_file(name: str) -> bool:
    """Whether a name is that of data, and not of the lock files, hidden files and descriptions beside it."""
    kinds = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".xml", ".json", ".zip", ".nem12")
    return name.lower().endswith(kinds) and not name.lower().startswith((".", "~$", "readme", "licen"))
