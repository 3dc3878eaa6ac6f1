"""A community's list of members."""

import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from eth_utils.address import is_checksum_address, to_checksum_address

from peerwatt_files.formats.sheet import quote
from peerwatt_files.options import NO_OPTIONS, Options
from peerwatt_files.tables.table import TableRow, read_table
from peerwatt_market.units import to_money
from peerwatt_runtime.errors import PeerwattError

_ALIASES = {
    "name": ("member name", "full name", "member", "household", "home"),
    "zone": ("microgrid",),
    "host": ("hostname", "gateway host", "ip", "ip address"),
    "meter": ("meter link", "meter url", "link"),
    "profile": ("meter profile", "meter model"),
    "unit": ("meter unit", "modbus unit", "unit id"),
    "address": ("member address", "wallet", "wallet address"),
    "deposit": (),
    "email": ("email address", "mail"),
    "history": ("history file", "meter file"),
}


@dataclass(frozen=True)
class ListedMember:
    """One row of a member list: a home, and what is known of its gateway, meter and account."""

    name: str
    zone: int | None = None
    host: str | None = None  # Of its gateway.
    meter: str | None = None  # The link to it, such as tcp://HOST:PORT.
    profile: str | None = None
    unit: int | None = None
    address: str | None = None  # Of the member's account on the chain.
    deposit: Decimal | None = None
    email: str | None = None
    history: Path | None = None  # A meter export; the list names it relative to itself.


def read_members(path: Path, options: Options = NO_OPTIONS) -> list[ListedMember]:
    """Reads a member list, in its order."""
    members, seen = [], dict[tuple[str, str], int]()
    for row in read_table(path, ["name"], list(_ALIASES)[1:], aliases=_ALIASES, options=options):
        texts = {column: row.text(column) for column in _ALIASES if row.has(column)}
        for column in ("name", "host"):
            if (
                column in texts
                and (first := seen.setdefault((column, texts[column].lower()), row.number)) != row.number
            ):
                raise row.error(column, f"{quote(texts[column])} is also in row {first}; each home needs its own")
        if "host" in texts and not re.fullmatch(r"\w[\w.:-]{0,252}", texts["host"], re.ASCII):
            raise row.error("host", f"{quote(texts['host'])} is not a host name or an IP address")
        member = ListedMember(
            name=" ".join(row.text("name").split()),
            zone=_whole(row, "zone", 2**16 - 1),
            host=texts.get("host"),
            meter=texts.get("meter"),
            profile=texts.get("profile"),
            unit=_whole(row, "unit", 255),
            address=_address(row) if "address" in texts else None,
            deposit=_deposit(row) if "deposit" in texts else None,
            email=texts.get("email"),
            history=path.parent / texts["history"] if "history" in texts else None,
        )
        members.append(member)
    if not members:
        raise PeerwattError(f"{path} has headings but no members")
    return members


def _whole(row: TableRow, column: str, most: int) -> int | None:
    if not row.has(column):
        return None
    value = row.decimal(column)
    if not 0 <= value <= most or value != int(value):
        raise row.error(column, f"{value} is not a whole number from 0 to {most}")
    return int(value)


def _address(row: TableRow) -> str:
    text = row.text("address")
    if not re.fullmatch("0x[0-9a-fA-F]{40}", text):
        cause = "is not an account: 0x and 40 hex digits (give a column of postal addresses another heading)"
        raise row.error("address", f"{quote(text)} {cause}")
    if text[2:] not in (text[2:].lower(), text[2:].upper()) and not is_checksum_address(text):
        raise row.error("address", f"{text} fails its checksum, so it is mistyped")
    return to_checksum_address(text)


def _deposit(row: TableRow) -> Decimal:
    amount = row.decimal("deposit")
    try:
        if to_money(amount) < 0:
            raise ValueError(f"{amount} is negative")
    except ValueError as error:
        raise row.error("deposit", str(error)) from None
    return amount
