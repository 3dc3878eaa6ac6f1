"""Writes the keys and settings of a community of simulated homes, all on one machine."""

import random
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import tomli_w

from peerwatt_chain.deploying.settings import MAX_SEATS
from peerwatt_market.home import Battery, Equipment, HeatPump
from peerwatt_market.slots import Calendar
from peerwatt_market.terms import CarbonTerms, IncentiveTerms, Mechanism, NetworkTerms, PoolPrice, Rule, Terms
from peerwatt_runtime import files, keyfile, ports, settings
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.homes import measured
from peerwatt_simulator.modbus.registers import CONTROLLER_UNIT, METER_UNIT

GENERATED = "generated load, solar and weather"

_ZONE_HOMES = 200
_SOLAR_G_PER_KWH = 41  # Over its life.
_BASELINE_KWH_PER_KWP = 1.5
_PERIODS = [
    {"start": "00:00", "retail": 0.18, "export": 0.08},
    {"start": "07:00", "retail": 0.30, "export": 0.08},
    {"start": "16:00", "retail": 0.38, "export": 0.08},
    {"start": "20:00", "retail": 0.30, "export": 0.08},
]
_LIMITS = {"max_buy_price": 0.50, "min_sell_price": 0.0, "max_order_kwh": 10, "max_day_cost": 50}


@dataclass(frozen=True)
class Trial:
    """With `days`, it is a rehearsal of those days on a clock file; without, it runs on the real clock."""

    homes: int = 12
    seed: int = 1
    measured: Path | None = None
    terms: Terms = field(default_factory=Terms)
    timezone: str | None = None
    days: tuple[date, date] | None = None  # The first and the last.
    broker_port: int | None = None  # Of a broker on loopback, in place of the embedded one.
    unsealed_rpc_url: str | None = None  # Of a test node such as anvil, in place of the embedded one.
    zones: int | None = None  # Left out: as few as will do.
    days_after: int = 0  # For which prices go on after the last day.


def terms_of(mechanism: Mechanism, adjustment: Rule, zones: int, *, incentives: bool, carbon: bool) -> Terms:
    try:
        return Terms(
            mechanism=mechanism,
            adjustment=adjustment,
            pool_price=PoolPrice.SDR
            if mechanism is Mechanism.SDR
            else PoolPrice.MIDPOINT
            if mechanism.takes_orders
            else 0.16,
            incentives=IncentiveTerms() if incentives else None,
            network=NetworkTerms(True, Decimal("0.005"), Decimal("0.01")) if zones > 1 else None,
            carbon=CarbonTerms() if carbon else None,
        )
    except ValueError as error:
        raise PeerwattError(str(error)) from None


def write(trial: Trial, folder: Path) -> str:
    """Fills a new folder, and returns where its homes' data come from."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise PeerwattError(f"{folder} is not an empty folder; a trial makes keys, and never writes over any")
    zones = trial.zones or -(-trial.homes // _ZONE_HOMES)
    if not zones <= trial.homes <= zones * MAX_SEATS:
        raise PeerwattError(f"{zones} zones take from {zones} to {zones * MAX_SEATS} homes, not {trial.homes}")
    sources = _measured_files(trial)
    sample = measured.read(sources[0]) if sources else None
    timezone = trial.timezone or (sample.timezone if sample else "Europe/London")
    try:
        Calendar(60, timezone)
    except ValueError as error:
        raise PeerwattError(str(error)) from None

    node_port, api_port, broker_port, *meter_ports = ports.free_ports(3 + trial.homes)
    rpc_url = trial.unsealed_rpc_url or f"http://127.0.0.1:{node_port}"
    broker = {"host": "127.0.0.1", "port": trial.broker_port or broker_port}
    clock: dict[str, object] = {"clock_file": "clock"} if trial.days else {}

    def key(name: str) -> str:
        return keyfile.create(folder / "keys" / f"{name}.key").address

    def save(name: str, table: dict[str, Any]) -> None:
        files.create(
            folder / f"{name}.toml", tomli_w.dumps(settings.without_none({"version": settings.VERSION, **table}))
        )

    members, simulated = [], []
    for home, port in enumerate(meter_ports, 1):
        source = sources[home - 1] if sources else None
        equipment = equipment_of(trial.seed, home, measured.read(source).solar_wp if source else None)
        url, described = f"tcp://127.0.0.1:{port}", msgspec.to_builtins(equipment)
        zone = (home - 1) * zones // trial.homes + 1
        baseline_kwh = equipment.solar_wp / 1000 * _BASELINE_KWH_PER_KWP
        generator = {"intensity_g_per_kwh": _SOLAR_G_PER_KWH, "baseline_kwh": baseline_kwh}
        members.append(
            {
                "member": key(f"member-{home}"),
                "gateway": key(f"gateway-{home}"),
                "zone": zone,
                "deposit": 1000,
                "generator": generator if trial.terms.carbon and equipment.solar_wp else None,
            }
        )
        simulated.append(
            {"listen": {"port": port}, "equipment": described, "measured": source and str(source.resolve())}
        )
        gateway = {
            "home": home,
            "key": f"keys/gateway-{home}.key",
            "database": f"data/gateway-{home}.db",
            "deployment": "deployment.toml",
            "meter": {"url": url, "unit": METER_UNIT, "profile": "eastron-sdm630"},
            "devices": {"url": url, "unit": CONTROLLER_UNIT} if equipment.controllable else None,
            "broker": broker,
            "chain": {"rpc_url": rpc_url, "allow_unsealed": trial.unsealed_rpc_url is not None},
            "limits": _LIMITS,
            "equipment": described,
        }
        save(f"gateway-{home}", gateway | (clock or {"trust_clock": True}))

    validators = [f"validator-{number}" for number in range(1, 5)]
    first_day, last_day = trial.days or (None, None)
    for name in ("operator", "aggregator"):
        key(name)
    community = {
        "rpc_url": rpc_url,
        "operator_key": "keys/operator.key",
        "deployment": "deployment.toml",
        "validators": [key(name) for name in validators],
        "market": {
            "timezone": timezone,
            "slot_minutes": 30,
            **msgspec.to_builtins(trial.terms),
            "first_day": first_day,
        },
        "retailer": {
            "account": key("retailer"),
            "tariff_publisher": key("tariff"),
            "deposit": 1000 * trial.homes,
        },
        "carbon_pot": 100 if trial.terms.carbon else None,
        "homes": members,
    }
    node = {
        "chain_id": 1337,
        "database": "data/node.db",
        "validator_keys": [f"keys/{name}.key" for name in validators],
        "listen": {"host": "127.0.0.1", "port": node_port},
    }
    aggregator = {
        "key": "keys/aggregator.key",
        "database": "data/aggregator.db",
        "deployment": "deployment.toml",
        "rpc_url": rpc_url,
        "broker": broker,
        "api": {
            "host": "127.0.0.1",
            "port": api_port,
            "currency": "£" if timezone == "Europe/London" else None,
            "operator_key": "keys/operator.key",
        },
        "tariff": {
            "key": "keys/tariff.key",
            "last_day": last_day and last_day + timedelta(trial.days_after),
            "periods": _PERIODS,
        },
        "grid": {"intensity": 200},
    }
    simulator = {
        "timezone": timezone,
        "seed": trial.seed,
        "broker": None if trial.broker_port else broker,
        "homes": simulated,
    }
    save("community", community | clock)
    save("node", node | clock)
    save("aggregator", aggregator | clock)
    save("simulator", simulator | clock)
    return sample.label if sample else GENERATED


def equipment_of(seed: int, home: int, measured_solar_wp: int | None = None) -> Equipment:
    """Every second home has solar, every fourth a battery too, and every third a heat pump."""
    draw = random.Random(f"{seed}/equipment/{home}")
    solar_wp = draw.randrange(3000, 6001, 500) if home % 2 else 0
    battery = Battery(draw.randrange(5000, 10001, 1000), 3000)
    heat_pump = HeatPump(3000, 3.5, draw.randrange(140, 241, 10), draw.randrange(7000, 12001, 500), 19.0, 22.0)
    return Equipment(
        solar_wp=solar_wp if measured_solar_wp is None else measured_solar_wp,
        battery=battery if home % 4 == 1 else None,
        heat_pump=heat_pump if home % 3 == 0 else None,
    )


def _measured_files(trial: Trial) -> list[Path]:
    """The first files that cover the trial's days and the two before them; the whole year on the real clock."""
    if trial.measured is None:
        return []
    first, last = trial.days or (date(2023, 1, 3), date(2023, 12, 31))
    days = [first + timedelta(days) for days in range(-2, (last - first).days + 1)]
    chosen = []
    for path in measured.files_in(trial.measured):
        home = measured.read(path)
        hours = (datetime.combine(day, time(hour), ZoneInfo(home.timezone)) for day in days for hour in range(24))
        if all(home.load_w.get(hour) is not None for hour in hours):
            chosen.append(path)
        if len(chosen) == trial.homes:
            return chosen
    raise PeerwattError(f"{trial.measured} has {len(chosen)} homes with data for those days, not {trial.homes}")
