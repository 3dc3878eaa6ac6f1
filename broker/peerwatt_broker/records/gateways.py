"""What gateways have sent. Owns `gateways`, with the latest status of each, and `readings`."""

from typing import NamedTuple

import msgspec

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.homes import HOME_COLUMNS, HomeRecord
from peerwatt_market.home import DeviceState
from peerwatt_market.protocol.messages import SignedReading, Status
from peerwatt_market.statement import Quality

_status = msgspec.json.Decoder(Status)
_state = msgspec.json.Decoder(DeviceState)


class HomeReport(NamedTuple):
    """A home with its gateway's latest status, and when that came. Both are None until it has reported."""

    record: HomeRecord
    status: Status | None
    seen_at: int | None


class PlannedHome(NamedTuple):
    """A home that can be planned for, with the equipment and limits that its gateway reports."""

    home: int
    seat: int
    status: Status


class ReadingHistory(NamedTuple):
    """What a home's readings tell a forecast, by slot and in order."""

    net_wh: dict[int, int]  # Measured energy, less that of the controlled devices.
    states: dict[int, DeviceState]


class DeviceReading(NamedTuple):
    """What a gateway said of its devices beside one reading. None where it said nothing."""

    devices_wh: int | None = None
    solar_wh: int | None = None
    state: DeviceState | None = None


def store_status(db: Database, home: int, status: Status, now: float) -> None:
    """Keeps a gateway's status in place of its last."""
    query = "INSERT OR REPLACE INTO gateways (home, status, seen_at) VALUES (?, ?, ?)"
    db.execute(query, (home, msgspec.json.encode(status), int(now)))


def status_of(db: Database, home: int) -> Status | None:
    """A gateway's latest status; None until it has reported."""
    row = db.execute("SELECT status FROM gateways WHERE home = ?", (home,)).fetchone()
    return _status.decode(row[0]) if row else None


def home_reports(db: Database, first: int = 0, limit: int = -1) -> list[HomeReport]:
    """Up to `limit` homes from number `first`, or by default all, each with its gateway's status."""
    query = f"""
        SELECT status, seen_at, {HOME_COLUMNS}
        FROM homes LEFT JOIN gateways USING (home) WHERE home >= ? ORDER BY home LIMIT ?
    """
    return [
        HomeReport(HomeRecord(*home), _status.decode(status) if status else None, seen_at)
        for status, seen_at, *home in db.execute(query, (first, limit))
    ]


def plannable_homes(db: Database, zone: int, day: range) -> list[PlannedHome]:
    """The zone's homes that take part in the whole of a day and whose gateways have reported, by seat."""
    query = """
        SELECT home, seat, status FROM homes JOIN gateways USING (home)
        WHERE zone = ? AND gateway IS NOT NULL AND first_slot <= ? AND end_slot >= ? ORDER BY seat
    """
    rows = db.execute(query, (zone, day.start, day.stop))
    return [PlannedHome(home, seat, _status.decode(status)) for home, seat, status in rows]


def count_reporting_gateways(db: Database) -> int:
    """How many gateways have ever sent a status."""
    return int(db.execute("SELECT count(*) FROM gateways").fetchone()[0])


def store_reading(db: Database, signed: SignedReading, signer: str) -> None:
    """Keeps a checked reading. The first of a slot stands, unless its key has been replaced since."""
    query = """
        INSERT OR REPLACE INTO readings
            (home, slot, energy_wh, quality, signature, signer, devices_wh, devices, solar_wh)
        SELECT :home, :slot, :energy_wh, :quality, :signature, :signer, :devices_wh, :devices, :solar_wh
        WHERE NOT EXISTS (SELECT 1 FROM readings WHERE home = :home AND slot = :slot AND signer = :signer)
    """
    beside = {
        "signature": signed.signature,
        "signer": signer,
        "devices_wh": signed.devices_wh,
        "devices": msgspec.json.encode(signed.state) if signed.state else None,
        "solar_wh": signed.solar_wh,
    }
    db.execute(query, msgspec.structs.asdict(signed.reading) | beside)


def reading_history(db: Database, home: int, slots: range, *, with_states: bool) -> ReadingHistory:
    """A home's readings of `slots`. The devices' states are slow to decode, so they come only if asked for."""
    query = """
        SELECT slot, quality, energy_wh - devices_wh, devices FROM readings
        WHERE home = ? AND slot >= ? AND slot < ? ORDER BY slot
    """
    measured_wh, states = {}, {}
    for slot, quality, net_wh, devices in db.execute(query, (home, slots.start, slots.stop)):
        if quality == Quality.MEASURED and net_wh is not None:
            measured_wh[slot] = net_wh
        if devices and with_states:
            states[slot] = _state.decode(devices)
    return ReadingHistory(measured_wh, states)


def device_reading(db: Database, home: int, slot: int) -> DeviceReading:
    """What came with a home's reading of one slot; empty if there is no reading."""
    query = "SELECT devices_wh, solar_wh, devices FROM readings WHERE home = ? AND slot = ?"
    if (row := db.execute(query, (home, slot)).fetchone()) is None:
        return DeviceReading()
    devices_wh, solar_wh, devices = row
    return DeviceReading(devices_wh, solar_wh, _state.decode(devices) if devices else None)


def reported_wh(db: Database, home: int) -> dict[int, int]:
    """The energy of each of a home's readings, by slot."""
    return dict(db.execute("SELECT slot, energy_wh FROM readings WHERE home = ?", (home,)))


def peak_import_wh(db: Database, home: int, slots: range) -> int:
    """The most that a home took in any one of `slots`, held readings aside; 0 if it took nothing."""
    query = "SELECT max(energy_wh) FROM readings WHERE home = ? AND slot >= ? AND slot < ? AND quality != ?"
    peak_wh: int | None = db.execute(query, (home, slots.start, slots.stop, Quality.HELD)).fetchone()[0]
    return max(peak_wh or 0, 0)


def count_readings(db: Database, slot: int) -> int:
    """How many homes have sent their reading of a slot."""
    query = "SELECT count(*) FROM homes CROSS JOIN readings USING (home) WHERE slot = ?"
    return int(db.execute(query, (slot,)).fetchone()[0])
