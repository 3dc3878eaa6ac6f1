"""A kind of device that the optimiser has never heard of, written in one place."""

import dataclasses

import pytest

from peerwatt_market.home import Battery, DeviceTable, Equipment, GridTerms, Plan
from peerwatt_optimizer.devices import registry
from peerwatt_optimizer.devices.interface import Device
from peerwatt_optimizer.home import planner
from peerwatt_optimizer.linear import Term
from peerwatt_optimizer.zone import community
from tests.optimizer.homes import CHEAP_THEN_DEAR, planning_input


class Kiln(DeviceTable, frozen=True):
    power_w: int
    worth_per_kwh: float

    def ranges_w(self):
        return {"shiftable_w": (0, self.power_w)}


class WithKiln(Equipment, frozen=True, kw_only=True):
    kiln: Kiln


@dataclasses.dataclass
class KilnDevice(Device):
    """Fires whenever energy costs less than firing is worth. Left to itself, it is off."""

    program_order = 60
    dispatch_order = 130

    kiln: Kiln

    @classmethod
    def find_in(cls, equipment):
        return cls(equipment.kiln) if isinstance(equipment, WithKiln) else None

    def dispatch(self, step):
        step.meter_w += max(0, min(step.wanted.shiftable_w or 0, step.available_w))

    def add_to(self, draft):
        draft.program.variable("fired", high=draft.kwh(self.kiln.power_w), cost=-self.kiln.worth_per_kwh)
        draft.meter_terms.append(Term("fired", 1))

    def read_plan(self, draft, solved):
        solved.set("shiftable_w", solved.values["fired"] * 1000 / draft.hours)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    registry.devices_in(Equipment())  # Loads the shipped kinds, so that they outlast the copy.
    monkeypatch.setattr(registry, "_KINDS", list(registry._KINDS))
    registry.register(KilnDevice)


def pottery(**equipment):
    return dataclasses.replace(planning_input(), equipment=WithKiln(kiln=Kiln(2000, 0.2), **equipment))


def test_a_new_kind_is_planned_and_its_plan_passes_the_gateways_check():
    home = pottery()
    schedule = planner.plan(home, CHEAP_THEN_DEAR)
    assert schedule.plan == Plan(shiftable_w=(2000,) * 24 + (0,) * 24)
    assert schedule.plan.breach(home.equipment, 48) is None
    assert planner.follow(home, schedule.plan)[0].metered_wh.tolist() == [1300] * 24 + [300] * 24


def test_a_new_kind_keeps_the_import_limit_in_the_plan_and_when_told_not_to():
    home = pottery(grid=GridTerms(import_limit_w=1600))
    assert planner.plan(home, CHEAP_THEN_DEAR).plan.shiftable_w == (1000,) * 24 + (0,) * 24
    assert planner.follow(home, Plan(shiftable_w=(2000,) * 48))[0].metered_wh.tolist() == [800] * 48


def test_a_new_kind_is_coordinated_with_the_shipped_ones():
    kiln, battery = community.plan([pottery(), planning_input(battery=Battery(4000, 2000))], CHEAP_THEN_DEAR)
    assert kiln.plan.shiftable_w == (2000,) * 24 + (0,) * 24
    assert battery.stored_wh.max() == pytest.approx(4000)
