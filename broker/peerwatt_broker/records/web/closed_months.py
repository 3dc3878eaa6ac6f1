"""The sums of each home's closed months. Owns `closed` in the pages' database, where they are kept as JSON."""

from enum import StrEnum

import msgspec
from msgspec import Struct

from peerwatt_broker.records.connection import Database
from peerwatt_market.statement import EMPTY_DIGEST


class Item(StrEnum):
    """The rows of a monthly statement, in order. Their values are stored, so they never change."""

    BOUGHT = "bought"
    SOLD = "sold"
    IMPORT = "import"
    EXPORT = "export"
    POOLED_IN = "pooled_in"
    POOLED_OUT = "pooled_out"
    SHORTFALL = "shortfall"
    SERVICE_FEE = "service_fee"
    GRID_FEE = "grid_fee"
    CARBON = "carbon"
    CORRECTION = "correction"
    RESHARED = "reshared"


class RunningSums(Struct, frozen=True):
    """Sums since a home's first line, and the chain's digest of those lines."""

    lines: int = 0
    cost: int = 0
    grid_only_cost: int = 0
    to_retailer: int = 0
    digest: bytes = EMPTY_DIGEST


class HomeMonth(Struct, frozen=True):
    """One home's month in the market's integers: the running sums before and after it, and each item's part."""

    closed: bool
    opening: RunningSums
    closing: RunningSums
    energy_wh: dict[Item, int]
    money: dict[Item, int]

    @property
    def cost(self) -> int:
        """What the month's lines cost together."""
        return self.closing.cost - self.opening.cost

    @property
    def grid_only_cost(self) -> int:
        """What the month's energy would have cost with no market."""
        return self.closing.grid_only_cost - self.opening.grid_only_cost


def closed_month(db: Database, month: str, home: int) -> HomeMonth | None:
    """A home's sums for a month such as "2026-04"; None unless they have been stored."""
    row = db.execute("SELECT sheet FROM closed WHERE month = ? AND home = ?", (month, home)).fetchone()
    return msgspec.json.decode(row[0], type=HomeMonth) if row else None


def add_closed_month(db: Database, month: str, home: int, sums: HomeMonth) -> None:
    """Keeps a closed month's sums, unless another request has just done so."""
    query = "INSERT OR IGNORE INTO closed (month, home, sheet) VALUES (?, ?, ?)"
    db.execute(query, (month, home, msgspec.json.encode(sums)))


def homes_with_closed_month(db: Database, month: str) -> set[int]:
    """The homes whose sums for a month are stored."""
    return {home for (home,) in db.execute("SELECT home FROM closed WHERE month = ?", (month,))}
