"""Exports in which one word, id, sum or second table could mislead. All imitate what real portals hand out."""

# ruff: noqa: E501

import csv
import json
import re
from datetime import datetime

import pytest

from peerwatt_files.meters.history import read_history, read_homes
from peerwatt_files.options import Options
from peerwatt_market.slots import Calendar
from peerwatt_runtime.errors import PeerwattError
from tests.files.known_home import CALENDAR, EXPORT, IMPORT, SLOTS, ZONE, lines, readings, rows, workbook
from tests.support.shared import DATA

POINT, OTHER_POINT = "AT0010000000000000001000000000001", "AT0010000000000000001000000000002"
USE, SUN, BOTH = (IMPORT, None), (None, EXPORT), (IMPORT, EXPORT)
NETTED = tuple([max(sign * (i - 3 * x), 0) for i, x in zip(IMPORT, EXPORT, strict=True)] for sign in (1, -1))
DAYS = slice(24), slice(24, 48)
TOTAL = f"{sum(IMPORT) / 1000:.3f}"


def table(heading, value, minutes=60, part=slice(None)):
    return lines(f"Start;{heading}", rows("{s:%F %H:%M};" + value, minutes, part))


def beside(*tables):
    split = [text.splitlines() for text in tables]
    padded = [each + [";" * each[0].count(";")] * (max(map(len, split)) - len(each)) for each in split]
    return lines(*map(";".join, zip(*padded, strict=True)))


def records(key, value):
    return [{"date": f"{r.s:%F %T}", key: getattr(r, value)} for r in readings(60)]


DAILY = (
    "DATE_FROM;DATE_TO;VALUE\n13.06.2024 00:00:00;13.06.2024 23:59:59;9,1\n14.06.2024 00:00:00;14.06.2024 23:59:59;9,9"
)
QUARTERS = lines("DATE_FROM;DATE_TO;VALUE", rows("{s:%d.%m.%Y %T};{last:%d.%m.%Y %H:%M}:59;{ic}", 15))
BLOCK = "====\nType of readings: Electricity, Energy Consumption\n====\nEnergy consumption time period,Usage(Real energy in kilowatt-hours)"
PERIOD = "{s:%F %H:%M} to {e:%F %H:%M},"
SIGNED = lines(
    "Merilno mesto,Časovna značka,Leto,Energija A+,Energija A-,Energija R+,P+ Prejeta delovna moč,P- Oddana delovna moč,Blok,Status odčitka A+",
    rows("0-00001,{e:%FT%H:%M},2024,{i},{x},0.01,{iw},{xw},3,0", 15),
)
SUPPLIER = lines(
    "DateFrom;DateTo;ElectricityEpexPrice;ElectricityConsumptionUsageKwh;ElectricityConsumptionCostsWithTax;ElectricityProductionUsageKwh;GasUsageKwh",
    rows("{s:%F %T};{e:%F %T};0.08;{i};0.18;{x};0.01"),
)

READ = {
    # A word outside the headings.
    "title_vertragskonto_utf16": (USE, lines("Vertragskonto;200000000001", table("Messwert in kWh", "{ic}", 15)).encode("utf-16")),
    "title_exported_on": (USE, lines("Exported on 1 July 2024", table("Energy (kWh)", "{i}", 15))),
    "sheet-called-export": (USE, workbook(Export=table("kWh", "{i}"))),
    "supplier-called-solar": (USE, lines("Solar Energy Ltd", "Tariff;Feed-in Plus", table("kWh", "{i}"))),
    "title-from-the-grid's-side": (USE, lines("Stromlieferung", table("kWh", "{i}"))),
    "title-under-a-plain-heading": (USE, lines("Einspeisung", table("Bezug kWh", "{i}"))),
    "title-that-states-export": (SUN, lines("Energierichtung;Netzeinspeisung", table("kWh", "{x}"))),
    "title-above-consumption": (SUN, lines("Lieferrichtung: Einspeisung", table("Verbrauch Gesamt (kWh)", "{x}"))),
    "sheet-for-each-direction": (BOTH, workbook(Bezug=table("kWh", "{i}"), Einspeisung=table("kWh", "{x}"))),
    "sheet-for-each-day": (USE, workbook(Thursday=table("kWh", "{i}", 60, DAYS[0]), Friday=table("kWh", "{i}", 60, DAYS[1]))),
    "contracted-power-in-a-title": (USE, lines("Contracted power (kW);4.6", table("Energy", "{i}", 15))),
    "price-in-a-title": (USE, lines("Price: 0.30 EUR/MWh", table("Energy", "{i}", 15))),
    "address-in-a-column": (USE, table("Service Address;Tariff;kWh", "1 Solar Water Way;Solar;{i}")),
    # Headings and labels.
    "codes-beside-words-of-the-grid's-side": (BOTH, table("1-1:1.29.0 Lieferung kWh;1-1:2.29.0 Bezug kWh", "{i};{x}")),
    "one-word-for-either-way": (BOTH, table("Lieferung kWh;Rücklieferung kWh", "{i};{x}")),
    "mojelektro_signs": (BOTH, SIGNED),
    "zonneplan_production_usage": (BOTH, workbook(Sheet=SUPPLIER)),
    "label-above-consumption": (SUN, table("OBIS-Code;Verbrauch;Einheit", "Lastprofil Wirk Lieferung;{xc};kWh")),
    "usage-label-beside-both": (BOTH, table("TYPE;IMPORT (kWh);EXPORT (kWh)", "Electric usage;{i};{x}")),
    "words-from-the-home's-side": (BOTH, table("Received (kWh);Delivered (kWh)", "{i};{x}")),
    "phrases": (BOTH, table("Received from grid (kWh);Delivered to grid (kWh)", "{i};{x}")),
    "only-export-has-a-name": (BOTH, table("Electricity 1 (Low Tariff);Electricity 2 (Normal Tariff);Electricity 1 Returned;Gas", "{half};{half};{x};0.1")),
    "only-import-has-a-unit": (BOTH, table("Import (kWh);Export", "{i};{x}", 15)),
    "unknown-language": (BOTH, table("Κατανάλωση kWh;Έγχυση kWh", "{i};{x}")),
    "inverter-paths": (BOTH, table("PV to Home (kWh);PV to Grid (kWh);Grid to Home (kWh);Grid to Battery (kWh)", "0.1;{x};{half};{half}")),
    "import-left-to-work-out": (BOTH, table("Consumption (kWh);Production (kWh);Feed-in (kWh)", "{load};{solar};{x}")),
    "export-left-to-work-out": (BOTH, table("Import (kWh);Net (kWh)", "{i};{net}")),
    "export-counted-positive": (NETTED, table("Grid (kWh)", "{back}")),
    "signed-feed-in": (NETTED, table("Feed-in (kWh)", "{back}")),
    "use-counted-negative": (USE, table("Verbrauch (kWh)", "-{i}")),
    "solaredge_unit_beside_values": (SUN, json.dumps({"energy": {"timeUnit": "HOUR", "unit": "Wh", "values": records("value", "xw")}})),
    "json-list-for-each-meter": (BOTH, json.dumps({"unit": "Wh", "meters": [{"type": "FeedIn", "values": records("value", "xw")}, {"type": "Purchased", "values": records("value", "iw")}]})),
    "json-list-for-each-day": (USE, json.dumps([{"day": f"2024-06-{13 + n}", "values": [{"from": f"{hour:02}:00", "Wh": wh} for hour, wh in enumerate(IMPORT[day])]} for n, day in enumerate(DAYS)])),
    # Ids and counts.
    "account_number_column": (USE, lines("Anlagennummer;Zaehlpunkt;Tarif;Zeitraum Beginn;Zeitraum Ende;Wert;Einheit", rows("10000001;" + POINT + ";;{s:%d.%m.%Y %H:%M};{e:%d.%m.%Y %H:%M};{ic};KWH", 15))),
    "id-in-another-language": (USE, table("Ügyfélszám;Sorszám;Érték;Unit", "40012345;{unix};{ic};kWh")),
    # Sums, registers and further tables.
    "eloverblik_quarterly_rows": (USE, lines("Fra dato;Til dato;Mængde;Måleenhed;Type", rows("{s:%F %H.%M};{e:%F %H.%M};{i};KWH;Tidsserier"), f"2024-06-13 00.00;2024-06-15 00.00;{TOTAL};KWH;Måling")),
    "greenbutton_csv_two_blocks": (BOTH, lines(BLOCK, rows(PERIOD + "{x}"), "", BLOCK, rows(PERIOD + "{i}"))),
    "tinetz_tables_side_by_side": (USE, lines("kWh;;;kWh;;", beside(QUARTERS, DAILY))),
    "days-left-of-quarters": (USE, lines("kWh;;;kWh;;", beside(DAILY, QUARTERS))),
    "directions-side-by-side": (BOTH, beside(table("+A [kWh];Status", "{i};OK"), table("-A [kWh];Status", "{x};OK"))),
    "export-below-import": (BOTH, lines(table("Import kWh", "{i}"), f"Total;{TOTAL}", "", table("Export Wh", "{xw}"))),
    "export-below-in-other-columns": (BOTH, lines(table("Import kWh", "{i}"), "Export kWh;Start", rows("{x};{s:%F %H:%M}"))),
    "sections": (BOTH, lines("Einspeisung", table("kWh", "{x}"), "Bezug", rows("{s:%F %H:%M};{i}"))),
    "blocks-for-each-day-and-direction": (BOTH, lines(*(lines(f"Data for day {n}", table(f"Usage {way} (kWh)", value, 60, day)) for n, day in enumerate(DAYS) for way, value in (("Delivered", "{i}"), ("Received", "{x}"))))),
    "second-register-without-a-break": (BOTH, lines(table("kWh", "{i}"), rows("{s:%F %H:%M};{x}"))),
    "two-downloads-that-overlap": (USE, lines(table("kWh", "{i}", 60, slice(40)), table("kWh", "{i}", 60, slice(10, 48)))),
    "months-above": (USE, lines("Month;Total kWh", *(f"2024-0{month}-01;300" for month in range(1, 7)), table("kWh", "{i}"))),
    "months-below": (USE, lines(table("kWh", "{i}"), "Month;Total kWh", *(f"2024-0{month}-01;300" for month in range(1, 7)))),
    "period-above": (USE, lines("From;Total kWh", f"2024-06-13;{TOTAL}", table("kWh", "{i}"))),
    "a-dated-sum-for-each-day": (USE, lines("Date;Time;kWh", *(lines(rows("{s:%F};{s:%H:%M};{i}", 60, day), f"2024-06-{13 + n};Total;9.9") for n, day in enumerate(DAYS)))),
    "a-bare-date-for-each-sum": (USE, lines("Start;kWh", *(lines(f"2024-06-{13 + n};9.9", rows("{s:%F %H:%M};{i}", 60, day)) for n, day in enumerate(DAYS)))),
    "a-sum-at-each-midnight": (USE, lines("Start;kWh", *(lines(f"2024-06-{13 + n} 00:00;{sum(IMPORT[day]) / 1000}", rows("{s:%F %H:%M};{i}", 60, day)) for n, day in enumerate(DAYS)))),
    "a-column-of-daily-sums": (USE, lines("Start;kWh;Day kWh", *(f"{r.s:%F %H:%M};{r.i};{'9.9' * (r.n == 24)}" for r in readings(60)))),
    "tariffs-and-their-sum": (USE, table("1.8.0 kWh;1.8.1 kWh;1.8.2 kWh", "{i};{half};{half}")),
    "rows-of-tariffs-and-their-sum": (USE, table("Register;kWh", "HT;{half}\n{s:%F %H:%M};NT;{half}\n{s:%F %H:%M};Gesamt;{i}")),
    "counter-beside-intervals": (USE, lines("Ablesezeitpunkt;Zaehlerstand Gesamt - 1.8.0;Verbrauch Gesamt - 1.8.0", rows("{e:%FT%T%z};{ci};{i}"))),
    "hours-beside-quarters": (USE, workbook(Hours=table("kWh", "{i}"), Quarters=table("kWh", "{i}", 15))),
    # Times.
    "one-stray-time": (USE, lines("Time;kWh", "2000-01-01 00:00;0", rows("{e:%F %H:%M};{i}"))),
    "a-blank-first-midnight": (USE, lines("Time;kWh", "2024-06-13 00:00;", rows("{e:%F %H:%M};{i}"))),
    "midnight-under-the-old-date": (USE, lines("Date;Time;kWh", rows("{s:%F};{e:%H:%M};{i}", 15))),
    "date-above-its-times": (USE, lines("Date et heure;Puissance atteinte (W)", *(lines(f"{14 - n}/06/2024;", rows("{e:%T};{iw}", 30, slice(95 - 48 * n, 47 if not n else None, -1))) for n in (0, 1)))),
    "date-once-a-day": (USE, lines("Date;From;kWh", *(f"2024-06-{13 + n}" + rows(";{s:%H:%M};{i}", 15, slice(96 * n, 96 * n + 96)) for n in (0, 1)))),
}  # fmt: skip


def read(saved, content, **options):
    return read_history(saved(content), Options(timezone=ZONE, **options))


def flows(history):
    return tuple(history.wh(flow, CALENDAR, SLOTS) if flow in history.flows else None for flow in ("import", "export"))


@pytest.mark.parametrize("name", READ)
def test_an_export_gives_each_flow_hour_by_hour_without_options(saved, name):
    expected, content = READ[name]
    assert flows(read(saved, content)) == expected


@pytest.mark.shared_data
def test_the_exports_that_were_once_misread_give_their_expected_readings():
    folder = DATA.parent / "cases/files"
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        flags = row["flags"].replace("--", "").split()
        history = read_history(folder / row["file"], Options(**dict(zip(flags[::2], flags[1::2], strict=True))))
        totals = [pytest.approx(float(row[key])) if row[key] else None for key in ("import_kwh", "export_kwh")]
        assert [history.import_kwh, history.export_kwh] == totals, row["file"]
        assert history.interval_minutes == int(row["interval_minutes"]), row["file"]
        for time, key in zip(history.span, ("first_start_utc", "last_end_utc"), strict=True):
            assert not row[key] or time == datetime.fromisoformat(row[key]).timestamp(), row["file"]


@pytest.mark.parametrize(
    ("content", "cause", "options", "expected"),
    [
        (table("Consumption (kWh)", "{x}"), "is called use, but flows only in daylight", {"export_column": "consumption"}, SUN),
        (lines("Direction: export", table("kWh", "{i}")), "under the title .* but flows at night", {"import_column": "kWh"}, USE),
        (table("Import kWh;Export kWh", "{x};{i}"), "as if they were swapped", {"import_column": "export", "export_column": "import"}, BOTH),
        (table("Import kWh;Kanal B kWh", "{i};{solar}"), "names no direction, but flows only in daylight", {"export_column": "none"}, USE),
        (lines(table("kWh", "{i}"), table("kWh", "{half}")), "'table 1 kWh', 'table 2 kWh' could each be", {"import_column": "table 1"}, USE),
        (lines("Time;kWh", rows("{e:%F %H:%M};{i}", 60, slice(47))), "the times could be either", {"stamp": "end"}, ([*IMPORT[:47], None], None)),
    ],
)  # fmt: skip
def test_doubt_stops_with_its_cause_and_an_option_that_settles_it(saved, content, cause, options, expected):
    with pytest.raises(PeerwattError, match=f"{cause}.*--{next(iter(options)).replace('_', '-')}"):
        read(saved, content)
    assert flows(read(saved, content, **options)) == expected


def test_rows_that_nothing_tells_apart_are_not_blamed_on_the_time_zone(saved):
    with pytest.raises(PeerwattError, match="no column tells the series apart"):
        read(saved, table("kWh", "{i}\n{s:%F %H:%M};{x}"))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (SIGNED, {"import_column": "A+", "export_column": "A-"}),
        (SIGNED, {"import_column": "Energija A+"}),
        (SUPPLIER, {"export_column": "Production"}),
        (SUPPLIER, {"import_column": "usage"}),
    ],
    ids=["both signs", "one sign", "one flow", "a word of both"],
)
def test_an_option_names_one_flow_exactly_and_the_other_is_still_read(saved, content, options):
    assert flows(read(saved, content, **options)) == BOTH


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (table("Einspeisung kWh", "{i}"), "is named as export, but flows at night"),
        (table("Import kWh;Kanal B kWh", "{i};{x}"), "taken as a share of that; if it is export"),
        (table("Import MWh", "{i}"), "far above a home. Check its unit"),
        (table("Import kWh", "{i}", 15).replace("13 09:15;0.", "13 09:15;900."), "leaps to 3,60. kW at 2024-06-13 09:15"),
        (lines(table("Import kWh", "{i}"), "Day;Export kWh", "2024-06-13;3", "2024-06-14;4"), "this export was not read"),
    ],
)  # fmt: skip
def test_what_a_home_can_hardly_be_is_read_as_stated_with_a_warning(saved, content, note):
    assert any(re.search(note, text) for text in read(saved, content).notes)


def test_a_unit_for_a_folder_serves_only_the_files_that_state_none(saved, tmp_path):
    for name, heading, value in (("a", "Value", "{i}"), ("b", "Import (W)", "{iw}"), ("c", "Import (kWh)", "{i}")):
        saved(table(heading, value, 30), f"{name}.csv")
    with pytest.raises(PeerwattError, match=r"a\.csv: nothing states the unit"):
        read_homes(tmp_path)
    homes = read_homes(tmp_path, Options(unit="kWh", timezone=ZONE))
    assert [flows(home) for home in homes.values()] == [USE] * 3
    assert homes["b"].notes == ["The file states W for 'Import (W)', which outranks the kWh of --unit."]


def test_a_long_reading_with_no_finer_ones_is_in_the_total_but_in_no_slot(saved):
    history = read(saved, lines("From;To;kWh", "2024-06-13 00:00;2024-06-14 00:00;10", rows("{s:%F %H:%M};{e:%F %H:%M};{i}", 60, DAYS[1])))  # fmt: skip
    assert (history.import_kwh, flows(history)[0]) == ((10_000 + sum(IMPORT[24:])) / 1000, [None] * 24 + IMPORT[24:])


@pytest.mark.parametrize(
    ("content", "meter"),
    [
        (table("Customer;Meter serial;MPRN;kWh", "77;S123;10001234567;{i}"), "10001234567"),
        (table(f"Haus - {POINT} - Verbrauch [kWh]", "{i}"), POINT),
        (lines("Kundennummer;1234567", "ZP-Nummer;X900", table("kWh", "{i}")), "X900"),
        (lines("Identifiant PRM;Unite", "11112222333344;W", table("Valeur", "{iw}")), "11112222333344"),
        (lines("Kundennummer;1234567", table("kWh", "{i}")), None),
    ],
)
def test_the_metering_point_is_kept_wherever_the_file_names_it(saved, content, meter):
    history = read(saved, content)
    assert (history.meter, flows(history)) == (meter, USE)


@pytest.mark.parametrize(
    "content",
    [
        lines(f"Zählpunkt;{POINT}", table("kWh", "{i}"), f"Zählpunkt;{OTHER_POINT}", table("kWh", "{half}")),
        table(f"{POINT} kWh;{OTHER_POINT} kWh", "{i};{half}"),
    ],
    ids=["below", "beside"],
)
def test_each_meter_of_a_file_is_a_home_of_its_own(saved, tmp_path, content):
    with pytest.raises(PeerwattError, match="choose one with --meter"):
        read(saved, content)
    totals = {home.meter: home.import_kwh for home in read_homes(tmp_path).values()}
    assert totals == {POINT: sum(IMPORT) / 1000, OTHER_POINT: sum(IMPORT) / 2000}


@pytest.mark.parametrize(
    ("heading", "usual", "last", "quality"),
    [
        ("Consumo_kWh;Metodo_obtencion", "{i};Real", "0;", "placeholder"),
        ("kWh;Status", "{i};Der Wert ist gültig", "0;Der Wert fehlt", "placeholder"),
        ("kWh", "{i}", "0", "placeholder"),
        ("kWh;Metodo_obtencion", "{i};R", "0;R", "measured"),
        ("kWh;ESTIMATED_ACTUAL", "{i};A", "{i};E", "estimated"),
        ("kWh;Estimated", "{i};false", "{i};true", "estimated"),
        ("kWh;MM", "{i};L1", "{i};L3", "estimated"),
        ("Verbrauch (kWh);Ersatzwert", "{i};", ";{i}", "estimated"),
        ("Import kWh;Export kWh;Export status;Import status", "{i};{x};ok;ok", "{i};{x};ok;estimated", "estimated"),
    ],
)
def test_the_quality_of_readings_is_kept(saved, heading, usual, last, quality):
    history = read(saved, lines(table(heading, usual, 60, slice(40)), rows("{s:%F %H:%M};" + last, 60, slice(40, 48))))
    assert history.quality(CALENDAR, SLOTS) == ["measured"] * 40 + [quality] * 8
    assert flows(history)[0][40:] == {"placeholder": [None] * 8, "measured": [0] * 8, "estimated": IMPORT[40:]}[quality]


def test_a_home_that_is_often_still_keeps_its_zeros(saved):
    nights = [f"{r.s:%F %H:%M};{r.i if 16 < r.s.hour < 20 else 0}" for r in readings(60)]
    assert not read(saved, lines("Start;Import kWh", *nights)).placeholders


def test_nem12_and_green_button_keep_their_estimates(saved):
    nem12 = "100,NEM12\n200,N1,E1,1,E1,,S,kWh,30,\n300,20240613," + "0.5," * 48 + "V\n400,1,2,S14\n400,3,48,A\n900"
    history, hours = read_history(saved(nem12)), Calendar(60, "UTC")
    assert (history.meter, history.quality(hours, history.slots(hours))[:2]) == ("N1", ["estimated", "measured"])
    reading = "<IntervalReading>{}<timePeriod><duration>3600</duration><start>{}</start></timePeriod><value>5</value></IntervalReading>"
    marks = "", "<ReadingQuality><quality>8</quality></ReadingQuality>"
    block = "".join(reading.format(mark, 1718236800 + 3600 * n) for n, mark in enumerate(marks)).replace(
        "<IntervalReading>", '<IntervalReading xmlns="http://naesb.org/espi">'
    )
    history = read_history(
        saved(
            f'<feed xmlns="http://www.w3.org/2005/Atom"><entry><content><ReadingType><uom>72</uom></ReadingType></content></entry><entry><content>{block}</content></entry></feed>'
        )
    )
    assert history.quality(hours, history.slots(hours)) == ["measured", "estimated"]
