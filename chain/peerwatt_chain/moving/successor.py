"""The settings of the contracts that succeed a community's present ones."""

import os
import re
import tomllib
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import tomli_w

from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.homes import Homes
from peerwatt_chain.deploying.settings import NEW_TERMS, CommunitySettings, vacancy
from peerwatt_chain.deployment import load
from peerwatt_market.protocol.crypto import NO_ADDRESS
from peerwatt_runtime import files, settings
from peerwatt_runtime.clock import open_clock
from peerwatt_runtime.errors import PeerwattError

_LEAST_DAYS_AHEAD = 16  # Two whole weeks of notice, and an hour to deploy, whatever the time of day.
_USUAL_DAYS_AHEAD = 21
_HEADER = """\
# The contracts that succeed those of {old}. Their terms can be changed here until they are deployed.
# Keep the homes in their order. Their deposits are 0, as the move brings their balances.
"""


def numbered_on(path: Path) -> Path:
    """Names the file that follows this one: community-2.toml after community.toml, and then community-3.toml."""
    numbered = re.fullmatch(r"(.+)-([0-9]{1,2})", path.stem)
    return path.with_stem(f"{numbered[1]}-{int(numbered[2]) + 1}" if numbered else f"{path.stem}-2")


def in_force(path: Path) -> Path:
    """Returns `path`, or the settings that succeed it once the first day of their contracts has begun."""
    if not (following := numbered_on(path)).exists():
        return path
    planned = settings.load(following, CommunitySettings)
    if not (planned.predecessor and planned.deployment.exists()):
        return path
    deployed = load(planned.deployment)
    has_begun = open_clock(planned.clock_file)() >= deployed.calendar.start(deployed.first_slot)
    return in_force(following) if has_begun else path


def write(path: Path, old: Contracts, now: float, first_day: date | None, arbiter: str | None) -> Path:
    """Writes the successor's settings beside the present ones at `path`, and returns where.

    Keys and memberships are taken from the chain, where they may have changed since the settings were written.
    """
    community, table = settings.load(path, CommunitySettings), tomllib.loads(files.read_text(path))
    if len(table["homes"]) != len(Homes(old).numbers()):
        raise PeerwattError(f"{path} and the chain have other homes; run `peerwatt chain deploy` with it first")
    if (deployment := numbered_on(community.deployment)).exists():
        raise PeerwattError(f"{deployment} is in the way of the new contracts' record; rename it")
    table |= {"deployment": os.path.relpath(deployment, path.parent), "predecessor": table["deployment"]}
    table.pop("carbon_pot", None)
    table["market"] |= NEW_TERMS if old.deployment.contracts == 1 else {}
    table["market"]["first_day"] = _first_day(old, now, first_day)
    _take_roles(table, old, arbiter or community.arbiter if old.deployment.contracts == 1 else arbiter)
    _take_homes(table["homes"], old)
    new_path = numbered_on(path)
    files.create(new_path, _HEADER.format(old=path.name) + tomli_w.dumps(table), private=True)
    return new_path


def _first_day(old: Contracts, now: float, wanted: date | None) -> date:
    deployment = old.deployment
    today = deployment.calendar.local(deployment.calendar.slot_at(now)).date()
    if wanted and wanted < (earliest := today + timedelta(_LEAST_DAYS_AHEAD)):
        raise PeerwattError(f"members get 14 days' notice of a move, so it cannot be before {earliest}")

    def slots_cut_off(day: date) -> int:
        """Of a carbon period that the move would leave unfinished."""
        first_slot = deployment.calendar.day(day).start
        return first_slot - deployment.carbon_period(first_slot).start

    period_days = deployment.terms.carbon.period_days if deployment.terms.carbon else 1
    return wanted or min(
        (today + timedelta(_USUAL_DAYS_AHEAD + more) for more in range(period_days)), key=slots_cut_off
    )


def _take_roles(table: dict[str, Any], old: Contracts, arbiter: str | None) -> None:
    publisher = old.tariffs.read("owner")
    if "retailer" in table:
        table["retailer"] = {"account": old.settlement.read("owner"), "tariff_publisher": publisher}
    else:
        table["tariff_publisher"] = publisher
    present_arbiter = old.settlement.read("owner") if old.deployment.contracts == 1 else old.registry.read("arbiter")
    table["arbiter"] = (arbiter or present_arbiter).lower()
    if table["arbiter"] in (old.registry.read("owner"), NO_ADDRESS):
        raise PeerwattError("the new contracts need a second key, in other hands than the operator's: add --arbiter")


def _take_homes(homes: list[dict[str, Any]], old: Contracts) -> None:
    for number, home in enumerate(homes, 1):
        membership = Homes(old).membership(number)
        home |= {"member": membership.member, "gateway": membership.gateway or vacancy(number), "deposit": 0}
        if membership.end_slot:
            home["last_day"] = old.deployment.calendar.local(membership.end_slot - 1).date()
            if home.get("first_day", date.min) > home["last_day"]:  # It left before it began.
                del home["first_day"]
