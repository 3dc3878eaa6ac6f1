"""What a user can say about a file that does not say it itself."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from peerwatt_market.slots import Calendar
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Section

Stamp = Literal["start", "end", "cumulative"]


class Options(Section, frozen=True, kw_only=True, omit_defaults=True):
    """The answers to what a file may leave open. Each is a flag on the command line, and a key in settings."""

    timezone: str | None = None
    unit: str | None = None
    stamp: Stamp | None = None
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    import_column: str | None = None
    export_column: str | None = None
    column: str | None = None
    meter: str | None = None
    zeros: Literal["real"] | None = None

    def __post_init__(self) -> None:
        if self.timezone is not None:
            Calendar(60, self.timezone)
        if self.encoding is not None:
            try:
                b"text".decode(self.encoding, "replace")
            except (LookupError, ValueError):
                raise ValueError(f"{self.encoding!r} is not an encoding; name one like 'cp1250'") from None


NO_OPTIONS = Options()
_FLAG = re.compile("--(" + "|".join(Options.__struct_fields__).replace("_", "-") + r")\b")


def flags_to_keys(message: str) -> str:
    """Rewrites a message that names options as flags, so that it names them as a settings file does."""
    return _FLAG.sub(lambda flag: f"the setting `{flag[1].replace('-', '_')}`", message)


@contextmanager
def as_settings() -> Iterator[None]:
    """Makes the errors raised within name options as a settings file does."""
    try:
        yield
    except PeerwattError as error:
        raise PeerwattError(flags_to_keys(str(error))) from None
