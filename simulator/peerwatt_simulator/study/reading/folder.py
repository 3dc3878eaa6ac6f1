"""Makes a scenario for a folder of meter exports, from what the files say and a few facts that they cannot."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec
import tomli_w

from peerwatt_chain.deploying.settings import MAX_SEATS
from peerwatt_files.meters.history import MeterHistory
from peerwatt_files.options import Options, flags_to_keys
from peerwatt_market.slots import Calendar
from peerwatt_runtime import files, settings
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.homes import measured
from peerwatt_simulator.study.reading.exports import Exports, read_exports, readable
from peerwatt_simulator.study.reading.grouping import group_into_homes, slot_minutes_for
from peerwatt_simulator.study.reading.provenance import Provenance, listing
from peerwatt_simulator.study.reading.shared_days import shared_days

SCENARIO_FILE = "scenario.toml"

# The market that a folder is studied under. It is written into the scenario, as its one entry of `markets`.
MARKET = {"mechanism": "uniform", "adjustment": "delivered"}

_CURRENCIES_WITH_CENTS = {"EUR", "€", "GBP", "£", "USD", "CHF", "AUD", "CAD", "NZD"}
_HIGHEST_LIKELY_PRICE = 3  # Per kWh, in one of those.
_ASKS = {
    "retail": "--retail, what a home pays for a kWh, such as 0.30",
    "export": "--export, what it gets for a kWh fed in, such as 0.08",
    "timezone": "--timezone, that of the files' clock, such as Europe/Vienna",
    "currency": "--currency, for the report, such as EUR",
}
_HEADER = """\
# `peerwatt study` wrote this for a folder of meter exports. Give it this file to get the same result again, or change
# the prices, the dates or the markets first.
"""
_HOMES_HEADER = "\n# These are the homes that were found. To group the files otherwise, remove the #s and edit.\n"


@dataclass(frozen=True)
class FolderRequest:
    """A folder to study, with what the user said of it. The prices are per kWh."""

    folder: Path
    options: Options
    retail: Decimal | None = None
    export: Decimal | None = None
    currency: str | None = None


def read_folder(request: FolderRequest, progress: Callable[[str], None]) -> Exports:
    """Reads the exports. One error asks for every fact that is missing, and one names every file that is in doubt."""
    _check_prices(request)
    if measured.is_citylearn(request.folder):
        raise PeerwattError(
            f"{request.folder} is a CityLearn set, which has no dates; name it in a scenario's [meters]"
        )
    exports = read_exports(request.folder, request.options, progress, subfolders=True)
    needed = {
        "retail": request.retail is None,
        "export": request.export is None and any(history.export_kwh for history in exports.histories.values()),
        "timezone": not request.options.timezone and any("--timezone" in why for why in exports.refusals.values()),
    }
    if needed["timezone"]:  # The files that wait for it may hold feed-in.
        needed["export"] = request.export is None
    if any(needed.values()) and (exports.histories or needed["timezone"]):
        needed["currency"] = request.currency is None
        raise PeerwattError(f"the files cannot tell it all; add {'; '.join(_ASKS[k] for k in needed if needed[k])}")
    # A refusal that names an option or a row is about a real export, which the user can mend. Others are left out.
    in_doubt = {
        file: why for file, why in exports.refusals.items() if flags_to_keys(why) != why or why.startswith("row ")
    }
    if in_doubt or not exports.histories:
        causes = _causes(in_doubt or exports.refusals)
        raise PeerwattError(f"{causes}. Take any file that is not a meter's export out of {request.folder}.")
    return exports


def write_scenario(request: FolderRequest, exports: Exports, out: Path) -> Path:
    """Writes the folder's scenario into `out`. Another that is there, perhaps edited, is kept as `.bak`."""
    path, text = out / SCENARIO_FILE, _scenario_text(request, exports, out)
    try:
        content = text.encode()
    except UnicodeEncodeError:
        raise PeerwattError(f"rename {readable(str(request.folder))}: a scenario cannot hold its path") from None
    if path.exists() and (former := files.read_bytes(path)) != content:
        files.overwrite(out / f"{SCENARIO_FILE}.bak", former)
    files.overwrite(path, content)
    return path


def _scenario_text(request: FolderRequest, exports: Exports, out: Path) -> str:
    histories = exports.histories.values()
    timezone = request.options.timezone or _timezone_of(histories)
    homes = group_into_homes(exports, {}, Provenance())
    shared = shared_days(homes, Calendar(slot_minutes_for(histories), timezone))
    homes = [home for home in homes if home not in shared.outside]
    leave_out = dict(exports.refusals)
    for home, reason in shared.outside.items():
        leave_out |= {meter.name.text: f"{reason}, and not the days that the others share" for meter in home.meters}

    folder = request.folder
    path = folder if folder.is_absolute() else Path(os.path.relpath(folder.resolve(), out.resolve()))
    table = {
        "version": settings.VERSION,
        "name": readable(folder.resolve().name),
        "note": shared.remark,
        "currency": request.currency,
        "first_day": shared.first_day,
        "days": shared.days,
        "timezone": timezone,
        "slot_minutes": slot_minutes_for(meter.history for home in homes for meter in home.meters),
        "history_days": 0,  # The files begin with the study, so the first plans have no readings to go by.
        "zones": math.ceil(len(homes) / MAX_SEATS),
        "markets": [MARKET],
        "tariff": {"periods": [{"start": "00:00", "retail": request.retail, "export": request.export or 0}]},
        "meters": {
            "path": path.as_posix(),
            "subfolders": True,
            **msgspec.to_builtins(request.options),
            "leave_out": leave_out or None,
        },
    }
    found = tomli_w.dumps({"meters": {"homes": {home.name: [m.name.text for m in home.meters] for home in homes}}})
    commented = "".join(f"# {line}\n" for line in found.rstrip("\n").split("\n"))
    return _HEADER + tomli_w.dumps(settings.without_none(table)) + _HOMES_HEADER + commented


def _check_prices(request: FolderRequest) -> None:
    if (request.currency or "").upper() not in _CURRENCIES_WITH_CENTS:
        return
    for flag, price in (("--retail", request.retail), ("--export", request.export)):
        if price is not None and price > _HIGHEST_LIKELY_PRICE:
            raise PeerwattError(
                f"{flag} {price} would be {request.currency} {price} for a kWh; for cents or pence, give {price / 100}"
            )


def _causes(refusals: dict[str, str]) -> str:
    files_by_cause = defaultdict(list)
    for file, cause in refusals.items():
        files_by_cause[cause].append(file)
    return ". ".join(f"{listing(names)}: {cause}" for cause, names in files_by_cause.items())


def _timezone_of(histories: Collection[MeterHistory]) -> str:
    """The zone that the files name. Where they give only offsets, it is the one in which most begin at midnight."""
    named = Counter(history.zone.key for history in histories if isinstance(history.zone, ZoneInfo))
    if named:
        return named.most_common(1)[0][0]
    ((seconds, count),) = Counter(history.span[0] % (24 * 3600) for history in histories).most_common(1)
    hours_behind, rest = divmod(seconds, 3600)
    if rest or not hours_behind or 2 * count <= len(histories):
        return "UTC"
    return f"Etc/GMT{hours_behind if hours_behind < 11 else hours_behind - 24:+}"  # These names count westwards.
