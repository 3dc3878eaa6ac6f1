"""A community's list of members."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Literal

from eth_utils.address import is_checksum_address, to_checksum_address

from peerwatt_files.formats.sheet import listing, quote
from peerwatt_files.formats.words import fold
from peerwatt_files.options import NO_OPTIONS, Options
from peerwatt_files.tables.table import TableRow, read_table
from peerwatt_market.units import to_money
from peerwatt_runtime.errors import PeerwattError

log = logging.getLogger(__name__)

_FIRST_NAME = (
    "first name", "given name", "forename", "name 1", "vorname", "voornaam", "prénom", "fornavn", "förnamn", "etunimi",
    "imię", "jméno",
)  # fmt: skip
_LAST_NAME = (
    "last name", "surname", "family name", "name 2", "nachname", "familienname", "achternaam", "nom de famille",
    "apellidos", "apellido", "cognome", "apelido", "etternavn", "efternavn", "efternamn", "sukunimi", "nazwisko",
    "příjmení",
)  # fmt: skip
_HOME = "member", "household", "home"
_ALIASES = {
    "name": ("member name", "full name", *_HOME, "naam", "nom", "nombre", "nome", "navn", *_LAST_NAME, *_FIRST_NAME),
    "first name": _FIRST_NAME,
    "middle name": ("tussenvoegsel",),
    "last name": _LAST_NAME,
    "member number": ("member no", "member id", "mitgliedsnummer", "mitgliedsnr", "lidnummer"),
    "home number": (),
    "flat": ("apartment", "flat number", "unit number", "wohnung", "top"),
    "zone": ("microgrid",),
    "host": ("hostname", "gateway host", "ip", "ip address"),
    "meter": ("meter link", "meter url", "link"),
    "profile": ("meter profile", "meter model"),
    "modbus unit": ("meter unit", "unit id"),
    "unit": (),
    "wallet": ("wallet address", "member address"),
    "address": (),
    "deposit": (),
    "email": ("email address", "mail"),
    "history": ("history file", "meter file"),
}
Note = Callable[[str], None]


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
    number: str | None = None  # The community's own for the member.
    flat: str | None = None
    home: int | Literal["new"] | None = None  # Where the list says which home this is.
    main_name: str | None = None  # The cell under "name", if `name` was joined from several.


def read_members(path: Path, options: Options = NO_OPTIONS, note: Note = log.warning) -> list[ListedMember]:
    """Reads a member list, in its order. `note` is told what was assumed, and what was not used."""
    rows = read_table(path, ["name"], list(_ALIASES)[1:], aliases=_ALIASES, options=options)
    if not rows:
        raise PeerwattError(f"{path} has headings but no members")
    names, (unit, flat), wallet = _name_columns(rows), _unit_columns(rows, note), _wallet_column(rows)
    members = []
    for row in rows:
        texts = {column: row.text(column) for column in _ALIASES if row.has(column)}
        if "host" in texts and not re.fullmatch(r"\w[\w.:-]{0,252}", texts["host"], re.ASCII):
            raise row.error("host", f"{quote(texts['host'])} is not a host name or an IP address")
        name = _joined([texts.get(column, "") for column in names], texts.get("name", "")) or row.text("name")
        member = ListedMember(
            name=name,
            zone=_whole(row, "zone", 2**16 - 1),
            host=texts.get("host"),
            meter=texts.get("meter"),
            profile=texts.get("profile"),
            unit=_whole(row, unit, 255),
            address=_address(row, wallet) if wallet in texts else None,
            deposit=_deposit(row) if "deposit" in texts else None,
            email=texts.get("email"),
            history=path.parent / texts["history"] if "history" in texts else None,
            number=_number(texts.get("member number")),
            flat=_number(texts.get(flat)),
            home="new" if texts.get("home number", "").lower() == "new" else _whole(row, "home number", 2**32 - 1),
            main_name=texts.get("name") if len(names) > 1 else None,
        )
        members.append(member)
    _check_distinct(rows, members, note)
    if len(names) > 1:
        note(f"Names were joined from {listing(map(rows[0].heading, names))}.")
    read = set(_ALIASES) - {"name", "first name", "middle name", "last name", "unit", "address", "flat"}
    if unused := rows[0].other_headings({*read, *names, unit, flat, wallet}):
        note(f"Columns that were not used: {listing(unused)}.")
    return members


def _name_columns(rows: list[TableRow]) -> list[str]:
    """The columns that make up a name, in the order in which it is spoken."""
    parts = [column for column in ("first name", "middle name", "last name") if any(row.has(column) for row in rows)]
    heading = fold(rows[0].heading("name"))
    if heading in _HOME or {"first name", "last name"} <= set(parts):
        is_number = all(row.text("name").isdigit() for row in rows if row.has("name"))
        return parts if parts and is_number else ["name"]
    return ["name", *parts] if "last name" in parts else [*parts, "name"]


def _joined(parts: list[str], main: str) -> str:
    """The parts of a name, without any that its main column holds already."""
    kept = [part for part in parts if part == main or f" {fold(part)} " not in f" {fold(main)} "]
    return " ".join(" ".join(kept).split())


def _unit_columns(rows: list[TableRow], note: Note) -> tuple[str, str]:
    """The columns of Modbus ids and of flats. A plain "Unit" holds Modbus ids only beside a meter's link or model."""
    given = [row for row in rows if row.has("unit")]
    if not given:
        return "modbus unit", "flat"
    heading = quote(rows[0].heading("unit"))
    fits = all(re.fullmatch("[0-9]{1,3}", row.text("unit")) and int(row.text("unit")) < 256 for row in given)
    has_meters = all(row.has("profile") or (row.has("meter") and "://" in row.text("meter")) for row in given)
    if not (fits and has_meters) or any(row.has("modbus unit") for row in rows):
        note(f"{heading} was read as the number of the flat; call the column 'Modbus unit' if it holds meters' ids.")
        return "modbus unit", "unit"
    # Meters on links of their own nearly all keep their maker's id, and no two flats have one number.
    links = {row.text("meter") for row in given if row.has("meter")}
    is_bus = len(links) < len(given) and any(link.startswith(("tcp", "rtu")) for link in links)
    if len(given) > 2 and len({row.text("unit") for row in given}) == len(given) and not is_bus:
        cause = "it could hold flat numbers or Modbus ids; call it 'Flat' or 'Modbus unit'"
        raise given[0].error("unit", cause)
    note(f"{heading} was read as the meter's Modbus id; call the column 'Flat' if it numbers flats.")
    return "unit", "flat"


def _wallet_column(rows: list[TableRow]) -> str:
    """The column of accounts on the chain. An "Address" in which nothing is like one is a postal address."""
    like_accounts = (re.match("0x|[0-9a-f]{30}", row.text("address"), re.I) for row in rows if row.has("address"))
    return "address" if any(like_accounts) and not any(row.has("wallet") for row in rows) else "wallet"


def _check_distinct(rows: list[TableRow], members: list[ListedMember], note: Note) -> None:
    """Namesakes are two homes if anything else about them differs."""
    hosts, homes, names = dict[str, int](), dict[object, int](), dict[str, int]()
    for row, member in zip(rows, members, strict=True):
        if member.host and (first := hosts.setdefault(member.host.lower(), row.number)) != row.number:
            raise row.error("host", f"{quote(member.host)} is also in row {first}; each home needs its own")
        name = member.name.casefold()
        known_by = member.number, member.flat, member.email, member.host, member.address, member.meter, member.unit
        if (first := homes.setdefault((name, str(known_by).casefold(), member.home), row.number)) != row.number:
            cause = "if they are two homes, tell them apart by a member number, a flat, an e-mail address or a host"
            raise row.error("name", f"{quote(member.name)} is also in row {first}; {cause}")
        if (first := names.setdefault(name, row.number)) != row.number:
            note(f"Rows {first} and {row.number} are both named {quote(member.name)}, and were read as two homes.")


def _number(text: str | None) -> str | None:
    """The same for 012 and 12.0, as a spreadsheet may turn one into the other between two lists."""
    return text and re.sub("^0*([0-9]+)(?:[.,]0)?$", r"\1", text)


def _whole(row: TableRow, column: str, most: int) -> int | None:
    if not row.has(column):
        return None
    value = row.decimal(column)
    if not 0 <= value <= most or value != int(value):
        raise row.error(column, f"{value} is not a whole number from 0 to {most}")
    return int(value)


def _address(row: TableRow, column: str) -> str:
    text = row.text(column)
    if not re.fullmatch("0x[0-9a-fA-F]{40}", text):
        raise row.error(column, f"{quote(text)} is not an account: 0x and 40 hex digits")
    if text[2:] not in (text[2:].lower(), text[2:].upper()) and not is_checksum_address(text):
        raise row.error(column, f"{text} fails its checksum, so it is mistyped")
    return to_checksum_address(text)


def _deposit(row: TableRow) -> Decimal:
    amount = row.decimal("deposit")
    try:
        if to_money(amount) < 0:
            raise ValueError(f"{amount} is negative")
    except ValueError as error:
        raise row.error("deposit", str(error)) from None
    return amount
