"""Writes the keys and settings of a community of simulated homes, all on one machine."""

import math
import random
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import tomli_w

from peerwatt_chain.deploying.settings import MAX_SEATS, NEW_SHARED_TERMS
from peerwatt_market.home import Battery, Equipment, HeatPump
from peerwatt_market.slots import Calendar
from peerwatt_market.terms import CarbonTerms, IncentiveTerms, Mechanism, NetworkTerms, PoolPrice, Rule, Scope, Terms
from peerwatt_runtime import files, keyfile, ports, settings
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.homes import measured
from peerwatt_simulator.modbus.registers import CONTROLLER_UNIT, METER_UNIT

GENERATED = "generated load, solar and weather"

_HOMES_PER_ZONE = 200
_FIXED_POOL_PRICE = 0.16
_VALIDATORS = [f"validator-{number}" for number in range(1, 5)]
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
    """A community of simulated homes to be set up on one machine.

    With `days`, it is a rehearsal of those days on a clock file; without, it runs on the real clock.
    """

    homes: int = 12
    seed: int = 1
    measured: Path | None = None  # A folder of measured homes. Left out: generated.
    terms: Terms = field(default_factory=lambda: Terms(adjustment=Rule.DELIVERED))
    timezone: str | None = None
    days: tuple[date, date] | None = None  # The first and the last.
    broker_port: int | None = None  # Of a broker on loopback, in place of the embedded one.
    unsealed_rpc_url: str | None = None  # Of a test node such as anvil, in place of the embedded one.
    zones: int | None = None  # Left out: as few as will do.
    days_after: int = 0  # For which prices go on after the last day.


def terms_of(
    mechanism: Mechanism, adjustment: Rule, zones: int, *, incentives: bool, carbon: bool, scope: Scope = Scope.SUPPLY
) -> Terms:
    """A trial's terms for the choices on a command line, with a pool price and grid fees that suit them."""
    pool_price: PoolPrice | float
    if mechanism is Mechanism.SDR:
        pool_price = PoolPrice.SDR
    elif mechanism.takes_orders:
        pool_price = PoolPrice.MIDPOINT
    else:
        pool_price = _FIXED_POOL_PRICE
    network = NetworkTerms(between_zones=True, zone_fee=Decimal("0.005"), between_zones_fee=Decimal("0.01"))
    try:
        return Terms(
            mechanism=mechanism,
            adjustment=adjustment,
            scope=scope,
            pool_price=pool_price,
            incentives=IncentiveTerms() if incentives else None,
            network=network if zones > 1 else None,
            carbon=CarbonTerms() if carbon else None,
        )
    except ValueError as error:
        raise PeerwattError(str(error)) from None


def write(trial: Trial, folder: Path) -> str:
    """Fills a new folder with the trial's keys and settings, and returns where its homes' data come from."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise PeerwattError(f"{folder} is not an empty folder; a trial makes keys, and never writes over any")
    zones = trial.zones or math.ceil(trial.homes / _HOMES_PER_ZONE)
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
    homes = []
    for number, port in enumerate(meter_ports, 1):
        source = sources[number - 1] if sources else None
        equipment = equipment_of(trial.seed, number, measured.read(source).solar_wp if source else None)
        zone = (number - 1) * zones // trial.homes + 1
        homes.append(_Home(number, zone, port, equipment, source))

    writer = _Writer(trial, folder, timezone, node_port, trial.broker_port or broker_port)
    writer.community(homes)
    writer.node()
    writer.aggregator(api_port)
    writer.simulator(homes)
    for home in homes:
        writer.gateway(home)
    return sample.label if sample else GENERATED


@dataclass(frozen=True)
class _Home:
    number: int
    zone: int
    meter_port: int
    equipment: Equipment
    measured: Path | None


class _Writer:
    """Writes each process's settings file. The community's also makes every key."""

    def __init__(self, trial: Trial, folder: Path, timezone: str, node_port: int, broker_port: int) -> None:
        self._trial = trial
        self._folder = folder
        self._timezone = timezone
        self._node_port = node_port
        self._rpc_url = trial.unsealed_rpc_url or f"http://127.0.0.1:{node_port}"
        self._broker = {"host": "127.0.0.1", "port": broker_port}

    def community(self, homes: list[_Home]) -> None:
        trial = self._trial
        self._new_key("operator")
        self._new_key("aggregator")
        table = {
            "rpc_url": self._rpc_url,
            "operator_key": "keys/operator.key",
            "deployment": "deployment.toml",
            "validators": [self._new_key(name) for name in _VALIDATORS],
            "market": {
                "timezone": self._timezone,
                "slot_minutes": 30,
                **msgspec.to_builtins(trial.terms),
                **(NEW_SHARED_TERMS if trial.terms.scope is Scope.SHARED else {}),
                "first_day": trial.days[0] if trial.days else None,
            },
            **self._roles(),
            "carbon_pot": 100 if trial.terms.carbon else None,
            "homes": [self._member(home) for home in homes],
        }
        self._save("community", table)

    def node(self) -> None:
        table = {
            "chain_id": 1337,
            "database": "data/node.db",
            "validator_keys": [f"keys/{name}.key" for name in _VALIDATORS],
            "listen": {"host": "127.0.0.1", "port": self._node_port},
        }
        self._save("node", table)

    def aggregator(self, api_port: int) -> None:
        trial = self._trial
        table = {
            "key": "keys/aggregator.key",
            "database": "data/aggregator.db",
            "deployment": "deployment.toml",
            "rpc_url": self._rpc_url,
            "broker": self._broker,
            "api": {
                "host": "127.0.0.1",
                "port": api_port,
                "currency": "£" if self._timezone == "Europe/London" else None,
                "operator_key": "keys/operator.key",
            },
            "tariff": {
                "key": "keys/tariff.key",
                "last_day": trial.days[1] + timedelta(trial.days_after) if trial.days else None,
                "periods": _PERIODS,
            },
            "grid": {"intensity": 200},
        }
        self._save("aggregator", table)

    def simulator(self, homes: list[_Home]) -> None:
        table = {
            "timezone": self._timezone,
            "seed": self._trial.seed,
            "broker": None if self._trial.broker_port else self._broker,
            "homes": [
                {
                    "listen": {"port": home.meter_port},
                    "equipment": msgspec.to_builtins(home.equipment),
                    "measured": str(home.measured.resolve()) if home.measured else None,
                }
                for home in homes
            ],
        }
        self._save("simulator", table)

    def gateway(self, home: _Home) -> None:
        url = f"tcp://127.0.0.1:{home.meter_port}"
        table = {
            "home": home.number,
            "key": f"keys/gateway-{home.number}.key",
            "database": f"data/gateway-{home.number}.db",
            "deployment": "deployment.toml",
            "meter": {"url": url, "unit": METER_UNIT, "profile": "eastron-sdm630"},
            "devices": {"url": url, "unit": CONTROLLER_UNIT} if home.equipment.controllable else None,
            "broker": self._broker,
            "chain": {"rpc_url": self._rpc_url, "allow_unsealed": self._trial.unsealed_rpc_url is not None},
            "limits": _LIMITS,
            "equipment": msgspec.to_builtins(home.equipment),
            "trust_clock": None if self._trial.days else True,
        }
        self._save(f"gateway-{home.number}", table)

    def _roles(self) -> dict[str, Any]:
        """Who publishes the tariff, and who holds the second key. Where there is a retailer, it does both."""
        publisher = self._new_key("tariff")
        if self._trial.terms.scope is Scope.SHARED:
            return {"tariff_publisher": publisher, "arbiter": self._new_key("arbiter")}
        account = self._new_key("retailer")
        return {"retailer": {"account": account, "tariff_publisher": publisher, "deposit": 1000 * self._trial.homes}}

    def _member(self, home: _Home) -> dict[str, Any]:
        """The home's entry in the community's settings."""
        solar_wp = home.equipment.solar_wp
        generator = {"intensity_g_per_kwh": _SOLAR_G_PER_KWH, "baseline_kwh": solar_wp / 1000 * _BASELINE_KWH_PER_KWP}
        return {
            "member": self._new_key(f"member-{home.number}"),
            "gateway": self._new_key(f"gateway-{home.number}"),
            "zone": home.zone,
            "deposit": 1000,
            "generator": generator if self._trial.terms.carbon and solar_wp else None,
        }

    def _new_key(self, name: str) -> str:
        """Makes a key file, and returns its address."""
        return keyfile.create(self._folder / "keys" / f"{name}.key").address

    def _save(self, name: str, table: dict[str, Any]) -> None:
        whole = {"version": settings.VERSION, **table, "clock_file": "clock" if self._trial.days else None}
        files.create(self._folder / f"{name}.toml", tomli_w.dumps(settings.without_none(whole)))


def equipment_of(seed: int, home: int, measured_solar_wp: int | None = None) -> Equipment:
    """A trial home's equipment: every second has solar, every fourth a battery too, and every third a heat pump."""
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
