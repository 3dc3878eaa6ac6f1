"""Makes a home's flows of the columns that have a role: adds their parts, and works out what is not given."""

import numpy as np

from peerwatt_files.formats import words
from peerwatt_files.formats.directions import OUTWARD, Direction
from peerwatt_files.formats.document import Document
from peerwatt_files.formats.sheet import listing, quote
from peerwatt_files.meters.choice import SeveralMetersError
from peerwatt_files.meters.day_shape import day_shape
from peerwatt_files.meters.energy import ColumnEnergy
from peerwatt_files.meters.readings import Flow
from peerwatt_files.time.series import Series, sum_series

_WHOLE = words.Words("[12]_(8|29)_0")  # The OBIS codes of all tariffs together.
_NOISE = 0.02  # The share of a flow that may have the wrong sign, as an inverter's use at night does.


def parts_of_flow(document: Document, role: Direction, found: list[ColumnEnergy]) -> list[ColumnEnergy]:
    """Of the columns for one flow, those that add up to it: without sums of the others, copies and idle registers."""
    if len({energy.column.meter for energy in found}) == 1:
        found = [energy for energy in found if energy.wh.values.any()] or found[:1]
    found = [energy for energy in found if not energy.is_counter] or found
    if len(found) == 1 or _take_turns(found):
        return found
    if len({energy.column.meter for energy in found}) == 1:
        found = _finest(found)
        if len(found) == 1 or _take_turns(found):
            return found
    meters = list(dict.fromkeys(energy.column.meter for energy in found if energy.column.meter))
    total = _sum_among(found)
    if len(meters) > 1 and (total is None or total.column.meter):
        raise SeveralMetersError(document, meters)
    if total:
        return [total]
    names = [energy.column.description for energy in found]
    if _are_alike(found) and len(set(names)) == len(names):
        return found
    if all(_agree(found[0].wh, energy.wh) for energy in found):
        return found[:1]
    option = "export_column" if role in OUTWARD else "import_column"
    if getattr(document.options, option):
        if len(set(names)) == len(names):
            return found  # The user named them all, and the result lists them.
        if len({energy.column.name for energy in found}) < len(found):
            raise document.error(f"{quote(names[0])} comes twice for the same times; keep one of them")
    choices = listing(energy.column.name for energy in found)
    raise document.error(f"{choices} could each be the {role}; choose with --{option.replace('_', '-')}")


def _take_turns(found: list[ColumnEnergy]) -> bool:
    """Whether no two cover the same time, as with tariff registers, replaced meters and a sheet for each month."""
    covered = sum_series([energy.wh for energy in found]).seconds.sum()
    return bool(covered == sum(energy.wh.seconds.sum() for energy in found))


def _finest(found: list[ColumnEnergy]) -> list[ColumnEnergy]:
    """Without the columns that cover the times of another in longer intervals."""
    return [
        coarse
        for coarse in found
        if not any(2 * fine.timeline.step <= coarse.timeline.step and not _take_turns([fine, coarse]) for fine in found)
    ]


def _are_alike(found: list[ColumnEnergy]) -> bool:
    return len({words.PART.removed_from(energy.column.description) for energy in found}) == 1


def _sum_among(found: list[ColumnEnergy]) -> ColumnEnergy | None:
    """The column that is the sum of the others, if one is."""

    def is_called_sum(energy: ColumnEnergy) -> bool:
        return words.TOTAL(energy.column.description) or _WHOLE(energy.column.description)

    total = max(found, key=lambda energy: (round(abs(energy.wh.total)), is_called_sum(energy)))
    others = [energy for energy in found if energy is not total]
    if len(others) == 1 and _are_alike(found) and not is_called_sum(total):
        return None  # Two phases may carry the same.
    if _agree(total.wh, sum_series([energy.wh for energy in others])):
        return total
    # A register of all tariffs is the sum, even where one of the others is missing.
    return total if _WHOLE(total.column.description) and not any(_WHOLE(e.column.description) for e in others) else None


def _agree(one: Series, other: Series) -> bool:
    """Whether two series are the same but for rounding, in all and interval by interval."""
    apart, size = sum_series([one, other.with_values(-other.values)]).values, np.abs(one.values).sum()
    return bool(abs(apart.sum()) <= 0.01 * size and np.abs(apart).sum() <= 0.05 * size)


def home_flows(
    document: Document, parts: dict[Direction, list[ColumnEnergy]]
) -> tuple[dict[Flow, Series], dict[Flow, list[str]]]:
    """Import and export, with load and generation where the file has them, and the columns that each comes from."""
    series = {role: sum_series([energy.wh for energy in found]) for role, found in parts.items()}
    names = {role: list(dict.fromkeys(energy.column.name for energy in found)) for role, found in parts.items()}

    def put(role: Direction, values: Series, *sources: Direction) -> None:
        series[role], names[role] = values, [name for source in sources for name in names[source]]

    if (signed := _signed_role(series)) is not None:
        net = series[signed]
        if _is_positive_outward(signed, parts[signed][0], net):
            net = _negated(net)
            document.note("Negative values were taken as import, and positive ones as export.")
        elif (net.values < 0).any():
            document.note("Positive values were taken as import, and negative ones as export.")
        put("import", _positive(net), signed)
        if signed == "net" or (net.values < 0).any():
            put("export", _positive(_negated(net)), signed)
        if signed == "load":
            del series["load"]
    for role in series:
        if role != "net" and series[role].total < 0:
            series[role] = _negated(series[role])  # Some files write what leaves, or what is used, as negative.
    if "net" in series and "export" not in series:
        put("export", _positive(sum_series([series["import"], _negated(series["net"])])), "import", "net")
    elif "net" in series and "import" not in series:
        put("import", _positive(sum_series([series["export"], series["net"]])), "export", "net")
    if "load" in series and "import" not in series:
        if (imported := _import_from_balance(series)) is not None:
            put("import", imported, "load", "generation", "export")
            document.note("Import is not given, so it was worked out as use, less generation, plus export.")
        elif "generation" in series and "export" not in series:
            put("import", series["load"], "load")
            document.note("Use and generation are metered apart, so import is all use and export is all generation.")
        else:
            put("import", series.pop("load"), "load")  # A utility's word for what it delivered.
    if "generation" in series and "export" not in series:
        if "import" in parts and "load" in parts:
            document.note("It has generation but no export, so what the home fed into the grid is not known.")
        else:
            put("export", series["generation"], "generation")
    flows = {role: values for role, values in series.items() if role != "net"}
    return flows, {flow: names[flow] for flow in flows}


def _signed_role(series: dict[Direction, Series]) -> Direction | None:
    """The role of the one column that holds both ways through the meter, if there is one."""
    if "net" in series and not series.keys() & {"import", "export"}:
        return "net"
    metered: list[Direction] = [role for role in series if role in ("import", "export")]
    if not metered and "generation" not in series:
        metered = list(series)
    if len(metered) != 1 or "net" in series:
        return None
    values = series[metered[0]].values
    negative = -values[values < 0].sum()
    is_signed = negative > _NOISE * values[values > 0].sum() > 0 if metered == ["export"] else negative > 0
    return metered[0] if is_signed else None


def _is_positive_outward(role: Direction, energy: ColumnEnergy, net: Series) -> bool:
    """Whether a signed column counts export as positive, as inverters do."""
    positive, negative = day_shape(energy.column, 1), day_shape(energy.column, -1)
    if role == "export":
        return negative != "sun"
    if not (net.values > 0).any():
        return negative == "night" or (role != "net" and negative != "sun")
    return positive == "sun" and negative == "night"


def _import_from_balance(series: dict[Direction, Series]) -> Series | None:
    """The import, if the column of use includes what the home took from its own panels."""
    if not series.keys() >= {"generation", "export"}:
        return None
    own = sum_series([series["generation"], _negated(series["export"])])
    imported = sum_series([series["load"], _negated(own)])
    return _positive(imported) if -imported.values[imported.values < 0].sum() < _NOISE * own.total else None


def _negated(series: Series) -> Series:
    return series.with_values(-series.values)


def _positive(series: Series) -> Series:
    return series.with_values(np.maximum(series.values, 0))
