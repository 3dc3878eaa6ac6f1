"""The kinds of device. Every file in this folder is imported, so a kind need only mark its class with `register`."""

import importlib
import pkgutil
from functools import cache
from typing import TypeVar

from peerwatt_market.home import Equipment
from peerwatt_optimizer import devices
from peerwatt_optimizer.devices.interface import Device

Kind = TypeVar("Kind", bound=type[Device])

_KINDS: list[type[Device]] = []


def register(kind: Kind) -> Kind:
    """Makes a kind of device known to the planner and the simulator."""
    _KINDS.append(kind)
    _KINDS.sort(key=lambda each: (each.program_order, each.__name__))
    return kind


def devices_in(equipment: Equipment) -> list[Device]:
    """A home's devices, in `program_order`."""
    _import_kinds()
    return [device for kind in _KINDS if (device := kind.find_in(equipment))]


@cache
def _import_kinds() -> None:
    for module in pkgutil.iter_modules(devices.__path__):
        importlib.import_module(f"{devices.__name__}.{module.name}")
