"""Registers are laid out here from the table of facts, so that a profile cannot agree with itself."""

import csv
import re
import struct
from contextlib import closing
from functools import cache

import pytest

from peerwatt_edge.meters import profile, sources
from peerwatt_edge.meters.sunspec import SunSpecMeter
from peerwatt_edge.modbus import ModbusBus
from peerwatt_runtime.errors import PeerwattError
from tests.support.meters import Registers
from tests.support.shared import DATA

pytestmark = pytest.mark.shared_data

# Each profile's rows in the table, and what the table's notes add to them: a model code and other registers.
METERS = {
    "abb-b23": ("ABB B23/B24", "B24 ", {}),
    "carlo-gavazzi-em24": ("Carlo Gavazzi EM24 RS485", 72, {}),
    "carlo-gavazzi-em24-e1": ("Carlo Gavazzi EM24 E1 (Ethernet)", 1651, {}),
    "carlo-gavazzi-em340": ("Carlo Gavazzi EM340/ET340", 345, {(4, 4355): 1}),
    "chint-dtsu666": ("Chint DTSU666", None, {(3, 6): 1, (3, 7): 10}),
    "chint-dtsu666-old": ("Chint DTSU666", None, {(3, 6): 1, (3, 7): 10}),
    "eastron-sdm120": ("Eastron SDM120", 0x20, {}),
    "eastron-sdm230": ("Eastron SDM230", None, {}),
    "eastron-sdm630": ("Eastron SDM630", None, {}),
    "eastron-sdm72": ("Eastron SDM72D-M (v1)", None, {}),
    "eastron-sdm72v2": ("Eastron SDM72D-M v2", 0x89, {}),
    "inepro-pro380": ("Inepro PRO380", None, {}),
    "janitza-b23": ("Janitza B23", None, {}),
    "janitza-umg": ("Janitza UMG", None, {}),
    "orno-we516": ("Orno WE-516", None, {}),
    "schneider-iem3000": ("Schneider iEM3000", "iEM3155", {}),
    "shelly-pro3em": ("Shelly Pro 3EM (triphase profile)", None, {}),
    "siemens-pac2200": ("Siemens PAC2200", None, {}),
}
UNSOUND = {"Orno WE-514", "Finder 7M.24/7M.38"}
OLD_CHINT = {"import_energy_total": 0x401E, "export_energy_total": 0x4028}
CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "acc32": "I", "int64": "q", "uint64": "Q"}
CODES |= {"float32": "f", "float64": "d", "enum16": "H"}
TRUTH = {"import_energy_total": 3_456_700, "export_energy_total": 1_234_500, "voltage_l1": 231.4, "frequency": 49.9}


@cache
def facts():
    with (DATA.parent / "facts" / "meter-registers.csv").open() as file:
        return list(csv.DictReader(file))


def rows(meter):
    return [row for row in facts() if row["meter"] == meter]


def encoded(row, value, scale):
    if size := re.match(r"ascii\((\d+)", row["type"]):
        data = str(value).encode().ljust(2 * int(size[1]), b"\0")
        return bytes(data[i ^ 1] for i in range(len(data))) if "bytes swapped" in row["sources"] else data
    raw = value / scale / (1000 if row["unit"].startswith("k") else 1)
    data = struct.pack(">" + CODES[row["type"]], raw if "float" in row["type"] else round(raw))
    return data[2:] + data[:2] if row["word_order"] == "low_first" else data


def laid_out(name, power_w=500, **changed):
    meter, model, extra = METERS[name]
    truth, bus = TRUTH | {"active_power_total": power_w, "serial": 7654321, "model_code": model} | changed, Registers()
    for row in rows(meter):
        if truth.get(row["quantity"]) is not None:
            address = OLD_CHINT.get(row["quantity"]) if name.endswith("-old") else None
            data = encoded(row, truth[row["quantity"]], float(row["scale"] or 1))
            bus.put(int(row["function_code"]), address or int(row["address_zero_based"]), data)
    for (function, address), value in extra.items():
        bus.put(function, address, value.to_bytes(2))
    return bus


def test_every_meter_with_sound_counters_has_a_profile_that_says_where_it_is_from():
    named = {row["meter"] for row in facts() if not row["meter"].startswith("SunSpec")}
    assert {meter for meter, _, _ in METERS.values()} == named - UNSOUND
    assert profile.shipped() == sorted(METERS)
    for loaded in map(profile.load, METERS):
        assert loaded.source
        assert not loaded.tried_on_device


@pytest.mark.parametrize("power_w", [33_000, -33_000])
@pytest.mark.parametrize("name", METERS)
def test_a_profile_reads_its_meter_on_both_sides_of_the_sign_bit(name, power_w):
    with laid_out(name, power_w).served() as url, closing(ModbusBus(url)) as bus:
        values = sources.on_bus(bus, 1, name).read()
    assert (values.import_wh, values.export_wh, values.power_w, values.missing) == (3_456_700, 1_234_500, power_w, {})
    listed = {row["quantity"] for row in rows(METERS[name][0])}
    assert (values.voltage_v, values.frequency_hz) == (
        pytest.approx((231.4, 49.9)) if "voltage_l1" in listed else (None, None)
    )
    assert values.serial == ("7654321" if "serial" in listed else None)


@pytest.mark.parametrize("name", METERS)
def test_an_integer_counters_resolution_is_its_registers_step(name):
    (row,) = (row for row in rows(METERS[name][0]) if row["quantity"] == "import_energy_total")
    step_wh = 1 if "float" in row["type"] else float(row["scale"]) * (1000 if row["unit"] == "kWh" else 1)
    assert profile.load(name).resolution_wh == step_wh


@pytest.mark.parametrize(
    ("name", "function", "address", "data", "key"),
    [
        ("abb-b23", 3, 20484, "ff" * 8, "export_wh"),
        ("abb-b23", 3, 23316, "7fffffff", "power_w"),
        ("abb-b23", 3, 23340, "ffff", "frequency_hz"),
        ("carlo-gavazzi-em340", 4, 40, "ffff7fff", "power_w"),
        ("eastron-sdm630", 4, 72, "ff7fffff", "import_wh"),
        ("eastron-sdm630", 4, 72, "7fc00000", "import_wh"),
        ("eastron-sdm630", 4, 74, "bf800000", "export_wh"),
    ],
)
def test_not_available_is_no_number_and_spoils_no_other(name, function, address, data, key):
    bus = laid_out(name)
    bus.put(function, address, bytes.fromhex(data))
    values = sources.on_bus(bus, 1, name).read()
    assert (getattr(values, key), list(values.missing)) == (None, [key])


def test_an_ethernet_em24_is_not_read_with_the_rs485_map():
    bus = laid_out("carlo-gavazzi-em24-e1")
    bus.put(4, 11, (1651).to_bytes(2))
    bus.put(4, 62, bytes(4))
    with pytest.raises(PeerwattError, match=r"has model code 1651, but .* needs 71 or 72 or 73"):
        sources.on_bus(bus, 1, "carlo-gavazzi-em24").read()


def test_an_absent_register_does_not_void_the_others():
    with laid_out("carlo-gavazzi-em24", export_energy_total=None).served() as url, closing(ModbusBus(url)) as bus:
        values = sources.on_bus(bus, 1, "carlo-gavazzi-em24").read()
    assert (values.import_wh, values.export_wh, values.power_w) == (3_456_700, None, 500)
    assert "refuses register 92 (Modbus exception 2)" in values.missing["export_wh"]


def test_an_em340_that_takes_export_for_import_is_refused():
    bus = laid_out("carlo-gavazzi-em340")
    bus.put(4, 4355, bytes(2))
    with pytest.raises(PeerwattError, match="set mode B"):
        sources.on_bus(bus, 1, "carlo-gavazzi-em340").read()


def test_a_chint_on_transformers_is_multiplied_by_their_ratio():
    bus = laid_out("chint-dtsu666", import_energy_total=2500)
    bus.put(3, 6, (40).to_bytes(2))
    values = sources.on_bus(bus, 1, "chint-dtsu666").read()
    assert (values.import_wh, values.power_w, round(values.voltage_v)) == (100_000, 20_000, 231)


def test_a_large_float32_counter_gives_whole_wh_that_lose_no_step():
    def read(import_wh):
        return sources.on_bus(laid_out("janitza-umg", import_energy_total=import_wh), 1, "janitza-umg").read().import_wh

    assert [read(18_228_934 + more) - 18_228_934 for more in (0.5, 1.5, 100)] == [0, 2, 100]


def sunspec(*models, base=40_000, maker="Acme", common=66, power_w=3200, exponent=-1, swap=False, **changed):
    truth = TRUTH | {"production_energy_total": 987_600, "active_power_total": power_w, "operating_state": 4}
    truth |= {"manufacturer": maker, "model_code": "M1", "serial": "S-1"} | changed
    bus, address = Registers(), base + 2
    bus.put(3, base, b"SunS")
    for model in (1, *models):
        table = rows(f"SunSpec {model}")
        length = common if model == 1 else int(re.search(r"length (\d+)", table[0]["sources"])[1]) if table else 7
        bus.put(3, address, struct.pack(f">HH{2 * length}x", model, length))
        for row in table:
            power = {"W": exponent, "Wh": 1}.get(row["unit"], -1)
            if factor := re.search(r"model\+(\d+)", row["scale"]):
                bus.put(3, address + int(factor[1]), struct.pack(">h", power))
            data = encoded(row, truth[row["quantity"]], 10.0**power if factor else 1)
            data = data[2:] + data[:2] if swap and "float" in row["type"] else data
            bus.put(3, address + int(row["address_zero_based"].removeprefix("model+")), data)
        address += length + 2
    bus.put(3, address, b"\xff\xff\0\0")
    return bus


@pytest.mark.parametrize("power_w", [3200, -3200])
@pytest.mark.parametrize("model", [201, 202, 203, 204, 211, 212, 213, 214])
def test_a_sunspec_meter_is_found_behind_other_models(model, power_w):
    with sunspec(64_001, 103, model, power_w=power_w).served() as url, closing(ModbusBus(url)) as bus:
        values = SunSpecMeter(bus, 1).read()
    assert (values.import_wh, values.export_wh, values.power_w) == (3_456_700, 1_234_500, power_w)
    assert (values.voltage_v, values.frequency_hz) == pytest.approx((231.4, 49.9))
    assert (values.model, values.serial, values.resolution_wh) == ("Acme M1", "S-1", 10 if model < 210 else 1)


@pytest.mark.parametrize("model", [101, 102, 103, 111, 112, 113])
def test_a_sunspec_inverters_production_is_export(model):
    values = SunSpecMeter(sunspec(203, model), 1, solar=True).read()
    assert (values.import_wh, values.export_wh, values.power_w) == (None, 987_600, -3200)
    assert (values.voltage_v, values.frequency_hz) == pytest.approx((231.4, 49.9))


@pytest.mark.parametrize(
    ("model", "quirk", "power_w"),
    [
        (203, {"base": 0}, 3200),
        (203, {"base": 50_000}, 3200),
        (203, {"maker": "SolarEdge", "common": 65}, -3200),
        (203, {"maker": "KOSTAL", "import_energy_total": (2**32 - 345_670) * 10}, 3200),
        (213, {"swap": True}, 3200),
    ],
)
def test_makers_quirks_give_the_same_values(model, quirk, power_w):
    values = SunSpecMeter(sunspec(model, **quirk), 1).read()
    assert (values.import_wh, values.export_wh, values.power_w) == (3_456_700, 1_234_500, power_w)


def test_a_value_and_its_scale_factor_come_from_one_request():
    bus = sunspec(203, power_w=320, exponent=-1)
    meter = SunSpecMeter(bus, 1)
    assert meter.read().power_w == 320
    bus.words, bus.requests = sunspec(203, power_w=310, exponent=-2).words, []
    assert meter.read().power_w == 310
    assert len(bus.requests) == 1


@pytest.mark.parametrize(
    ("model", "offset", "data", "key"),
    [
        (103, 10, "ffff", "voltage_v"),
        (203, 18, "8000", "power_w"),
        (203, 22, "8000", "power_w"),
        (203, 46, "00000000", "import_wh"),
        (203, 46, "ffffffff", "import_wh"),
        (213, 60, "7fc00000", "export_wh"),
    ],
)
def test_what_sunspec_marks_as_not_implemented_is_no_number(model, offset, data, key):
    bus = sunspec(model)
    bus.put(3, 40_070 + offset, bytes.fromhex(data))
    values = SunSpecMeter(bus, 1).read()
    assert getattr(values, key) is None
    assert key in values.missing


def test_models_that_new_firmware_has_moved_are_found_again():
    bus = sunspec(203)
    meter = SunSpecMeter(bus, 1)
    meter.read()
    bus.words = sunspec(103, 203).words
    with pytest.raises(PeerwattError, match="has moved"):
        meter.read()
    assert meter.read().import_wh == 3_456_700
