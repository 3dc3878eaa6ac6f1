"""The kinds of driver. Every file in this folder is imported, so a kind need only mark its table with `register`.

A library that only one kind needs is imported when that kind is opened, so that other homes do not pay for it.
"""

import importlib
import pkgutil
from collections.abc import Sequence
from functools import cache
from typing import TypeVar

from peerwatt_edge import devices
from peerwatt_edge.devices.interface import DriverSettings
from peerwatt_market.home import Equipment

Kind = TypeVar("Kind", bound=type[DriverSettings])

_KINDS: list[type[DriverSettings]] = []


def register(kind: Kind) -> Kind:
    """Makes a kind of driver's table part of the gateway's settings."""
    for other in _KINDS:
        if kind.table == other.table:
            raise ValueError(f"{kind.__name__} and {other.__name__} both claim the table [{kind.table}]")
    _KINDS.append(kind)
    _KINDS.sort(key=lambda each: (len(each.setpoints), each.label))
    return kind


def kinds() -> Sequence[type[DriverSettings]]:
    """Every kind of driver, with those that obey the fewest setpoints first."""
    _import_kinds()
    return _KINDS


def check_coverage(drivers: Sequence[DriverSettings], equipment: Equipment) -> None:
    """Raises ValueError unless each setpoint of the equipment has one driver, and each driver has its equipment."""
    needed = equipment.ranges_w().keys()
    table_of: dict[str, str] = {}
    for driver in drivers:
        for setpoint in driver.setpoints:
            if setpoint in table_of:
                raise ValueError(f"[{table_of[setpoint]}] and [{driver.table}] would both drive {setpoint}; keep one")
            table_of[setpoint] = driver.table
        if driver.needs_equipment and needed.isdisjoint(driver.setpoints):
            wanted = " or ".join(driver.setpoints)
            raise ValueError(f"[{driver.table}] has nothing to drive: no device under [equipment] takes {wanted}")
    for setpoint in needed:
        if setpoint not in table_of:
            able = " or ".join(f"[{kind.table}]" for kind in kinds() if setpoint in kind.setpoints)
            raise ValueError(f"[equipment] takes {setpoint} from the plan, which needs a controller or driver: {able}")


@cache
def _import_kinds() -> None:
    for module in pkgutil.iter_modules(devices.__path__):
        importlib.import_module(f"{devices.__name__}.{module.name}")
