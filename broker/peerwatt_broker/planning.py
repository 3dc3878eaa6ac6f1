"""Proposes each home's plan and orders for the next open day."""

import sqlite3

import msgspec

from peerwatt_chain.deployment import Deployment
from peerwatt_market.home import DeviceState, Equipment, Plan
from peerwatt_market.messages import Proposal, Status
from peerwatt_market.signed import DayOrders
from peerwatt_market.tariff import Tariff
from peerwatt_optimizer import forecast, orders, planner
from peerwatt_optimizer.devices import State
from peerwatt_runtime.mqtt import Link

_HOMES_A_STEP = 50  # So that readings are not kept waiting.
_RESEND_SECONDS = 60


class Planning:
    def __init__(self, db: sqlite3.Connection, deployment: Deployment, link: Link, plan_minutes: int) -> None:
        self._db, self._deployment, self._link = db, deployment, link
        self._calendar, self._plan_seconds = deployment.calendar, plan_minutes * 60
        self._resend_at = 0.0

    def step(self, now: float) -> bool:
        """Returns whether homes are left to plan."""
        day = self._deployment.next_open_day(now)
        if now < self._deployment.gate(day.start) - self._plan_seconds:
            return False
        query = "SELECT retail, export FROM tariffs WHERE slot >= ? AND slot < ? ORDER BY slot"
        tariffs = [Tariff(*row) for row in self._db.execute(query, (day.start, day.stop))]
        if len(tariffs) != len(day):
            return False
        if now >= self._resend_at:
            self._resend_at = now + _RESEND_SECONDS
            query = "SELECT home, proposal FROM proposals WHERE first_slot = ? AND state = 'proposed'"
            for home, proposal in self._db.execute(query, (day.start,)):
                self._link.send(home, msgspec.json.decode(proposal, type=Proposal))

        query = """
            SELECT home, status FROM homes JOIN gateways USING (home)
            WHERE gateway IS NOT NULL AND first_slot <= :first
                AND home NOT IN (SELECT home FROM proposals WHERE first_slot = :first)
            ORDER BY home LIMIT :limit
        """
        waiting = self._db.execute(query, {"first": day.start, "limit": _HOMES_A_STEP}).fetchall()
        proposals = [
            self._propose(home, msgspec.json.decode(status, type=Status), day, tariffs) for home, status in waiting
        ]
        # On disk before it is sent: a gateway signs only one proposal for a day.
        with self._db:
            rows = [(day.start, proposal.orders.home, msgspec.json.encode(proposal)) for proposal in proposals]
            self._db.executemany("INSERT INTO proposals VALUES (?, ?, ?, 'proposed', NULL, NULL)", rows)
        for proposal in proposals:
            self._link.send(proposal.orders.home, proposal)
        return len(waiting) == _HOMES_A_STEP

    def _propose(self, home: int, status: Status, day: range, tariffs: list[Tariff]) -> Proposal:
        equipment = status.equipment
        outlook = self._outlook(home, equipment, day, tariffs)
        start = self._state_before(day, home, equipment)
        plan = planner.plan(equipment, start, outlook)
        expected_wh, _ = planner.follow(equipment, start, outlook, plan)
        day_orders = orders.for_day(expected_wh, tariffs, status.limits, self._deployment.max_slot_wh)
        return Proposal(DayOrders(home, day.start, day_orders), plan)

    def _outlook(self, home: int, equipment: Equipment, slots: range, tariffs: list[Tariff]) -> planner.Outlook:
        query = """
            SELECT slot, energy_wh - devices_wh, json_extract(CAST(devices AS TEXT), '$.outdoor_c') FROM readings
            WHERE home = ? AND slot < ? AND quality = 0 ORDER BY slot DESC LIMIT ?
        """
        most = forecast.HISTORY_DAYS * 24 * 60 // self._calendar.slot_minutes
        past = self._db.execute(query, (home, slots.start, most)).fetchall()
        loads = {slot: load_wh for slot, load_wh, _ in past if load_wh is not None}
        weather = {slot: outdoor_c for slot, _, outdoor_c in past if outdoor_c is not None}
        return planner.Outlook(
            self._calendar.slot_hours,
            forecast.net_load_wh(loads, self._calendar, slots, equipment.solar_wp),
            forecast.outdoor_c(weather, self._calendar, slots),
            tariffs,
        )

    def _state_before(self, day: range, home: int, equipment: Equipment) -> State:
        """The devices' last known state, carried through what is left of the day before."""
        before = self._calendar.day_of(day.start - 1)
        query = """
            SELECT slot, devices FROM readings
            WHERE home = ? AND slot BETWEEN ? AND ? AND devices IS NOT NULL ORDER BY slot DESC LIMIT 1
        """
        row = self._db.execute(query, (home, before.start - 1, before.stop - 1)).fetchone()
        known = msgspec.json.decode(row[1], type=DeviceState) if row else DeviceState()
        minimum_c = equipment.heat_pump.min_c if equipment.heat_pump else 0
        state = State(known.stored_wh or 0, minimum_c if known.indoor_c is None else known.indoor_c)
        if row is None:
            return state
        rest = range(row[0] + 1, day.start)
        query = "SELECT proposal FROM proposals WHERE first_slot = ? AND home = ? AND signature IS NOT NULL"
        agreed = self._db.execute(query, (before.start, home)).fetchone()
        plan = msgspec.json.decode(agreed[0], type=Proposal).plan if agreed else Plan()
        done = rest.start - before.start
        remaining = Plan(plan.battery_w[done:], plan.heat_pump_w[done:])
        return planner.follow(equipment, state, self._outlook(home, equipment, rest, []), remaining)[1]
