"""The choice of one meter in a file that holds several."""

from peerwatt_files.formats.document import Document
from peerwatt_files.formats.sheet import listing, quote
from peerwatt_runtime.errors import PeerwattError


class SeveralMetersError(PeerwattError):
    """A file holds several meters for the same times, and none was chosen."""

    def __init__(self, document: Document, meters: list[str]) -> None:
        super().__init__(f"{document.name}: it holds the meters {listing(meters)}; choose one with --meter")
        self.meters = meters


def chosen_meter(document: Document, meters: list[str]) -> str | None:
    """The one that the user chose, if any."""
    wanted = document.options.meter and document.options.meter.lstrip("'")
    if wanted is not None and wanted not in meters:
        held = f"only {listing(filter(None, meters))}" if any(meters) else "and names none"
        raise document.error(f"it has no meter {quote(wanted)}, {held}")
    return wanted
