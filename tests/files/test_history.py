import csv
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from peerwatt_files.meters.history import read_history, read_homes
from peerwatt_files.options import Options
from peerwatt_market.slots import Calendar
from peerwatt_runtime.errors import PeerwattError
from tests.support.commands import one_message, peerwatt, peerwatt_json
from tests.support.shared import DATA

HOURS = Calendar(60, "UTC")


def hourly(headings, *rows):
    return "\n".join(
        [headings, *(f"2024-06-13 {hour:02}:00,{row}" for hour, row in enumerate(rows) if row is not None)]
    )


def net(history, calendar=HOURS):
    return history.net_wh(calendar, history.slots(calendar))


@pytest.mark.shared_data
def test_every_sample_export_gives_its_totals_with_only_the_time_zone():
    expected = list(csv.DictReader((DATA / "exports/expected.csv").read_text().splitlines()))
    assert len(expected) == len(list((DATA / "exports").iterdir())) - 1
    for row in expected:
        zone = None if row["timezone"] == "unknown" else row["timezone"]
        history = read_history(DATA / "exports" / row["file"], Options(timezone=zone))
        totals = [
            pytest.approx(float(row[key]), abs=0.00051) if row[key] else None for key in ("import_kwh", "export_kwh")
        ]
        assert [history.import_kwh, history.export_kwh] == totals, row["file"]
        assert (history.interval_minutes, history.stamp) == (int(row["interval_minutes"]), row["stamp"]), row["file"]


@pytest.mark.shared_data
def test_the_london_and_sydney_homes_read():
    london = read_history(DATA / "households/lcl_2013/MAC000002.csv", Options(timezone="Europe/London"))
    assert net(london, Calendar(30, "UTC"))[:2] == [219, 241]
    assert not london.gaps()
    sydney = DATA / "households/ausgrid/customer12_2011-2012.csv"
    with pytest.raises(PeerwattError, match="--unit"):
        read_history(sydney)
    history = read_history(sydney, Options(unit="kW", timezone="Australia/Sydney"))
    assert (round(history.kwh("load"), 1), round(history.kwh("generation"), 1)) == (5938.4, 1296.4)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("day", [date(2023, 10, 29), date(2023, 3, 26)])
@pytest.mark.parametrize("style", ["start", "end", "end by the old clock", "period"])
def test_a_day_on_which_the_clocks_change_keeps_each_reading_in_its_slot(saved, style, day, order):
    calendar, half = Calendar(30, "Europe/Vienna"), timedelta(minutes=30)
    slots, rows = calendar.day(day), []
    for n, slot in enumerate(slots, 1):
        start = calendar.local(slot)
        end = (start.astimezone(UTC) + half).astimezone(ZoneInfo("Europe/Vienna")) if style == "end" else start + half
        when = f"{start:%F},{n}" if style == "period" else f"{start if style == 'start' else end:%F %H:%M}"
        rows.append(f"{when},{100 + n * 7 % 53}")
    heading = "date,period" if style == "period" else style.split()[0]
    history = read_history(saved("\n".join([f"{heading},Wh", *rows[::order]])), Options(timezone="Europe/Vienna"))
    assert history.net_wh(calendar, slots) == [100 + n * 7 % 53 for n in range(1, len(slots) + 1)]


def test_a_gap_stays_a_gap_and_fractions_of_a_wh_are_carried(saved):
    history = read_history(saved(hourly("start UTC,Wh", 101, 51, "", None, 7, 3, 9)))
    assert net(history, Calendar(30, "UTC"))[:10] == [51, 50, 26, 25, None, None, None, None, 4, 3]
    assert history.gaps() == [tuple(datetime(2024, 6, 13, hour, tzinfo=UTC).timestamp() for hour in (2, 4))]


def test_a_counter_that_drops_out_counts_in_the_total_but_in_no_slot(saved):
    values = [7000 + hour / 2 for hour in range(20)]
    values[5] = 0
    history = read_history(saved(hourly("time UTC,kWh", *values)))
    assert (history.import_kwh, net(history)[3:7]) == (9.5, [500, None, None, 500])


@pytest.mark.parametrize(
    ("text", "flag", "options", "kwh"),
    [
        ("time,value\n2024-06-13 00:00,2\n2024-06-13 00:30,1", "--unit", {"unit": "kW"}, 1.5),
        ("time,kWh\n01/02/2024 00:00,2\n01/02/2024 00:30,1", "--dates", {"dates": "mdy"}, 3),
        (hourly("time,Wh", '"1,200"', 800), "--decimal", {"decimal": "point"}, 2),
        (hourly("time,House kWh,Barn kWh,Shed kWh", "2,5,1", "1,4,1"), "--import-column", {"import_column": "barn"}, 9),
        ("time,kWh\n2023-10-29 01:00,1\n2023-10-29 01:00,1", "--timezone", {"timezone": "Europe/London"}, 2),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(saved, text, flag, options, kwh):
    with pytest.raises(PeerwattError, match=flag):
        read_history(saved(text))
    assert read_history(saved(text), Options(**options)).import_kwh == kwh


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (hourly("time,kWh", 1, "1.x", 2), r"row 3, column 'kWh': '1.x' is not a number"),
        (hourly("time,kWh", 1, 3, 2).replace("13 01", "31 01"), "row 3, .* is not a date"),
        (hourly("time,kWh", 1, 3) + "\n2024-06-13 01:00,4", "row 4, .* row 3 has another value"),
        (hourly("time,kWh", "0,5", "0,25"), "more cells than there are headings"),
        (hourly("time,kWh", 1, '"2', 3), "row 3: a quotation mark is never closed"),
    ],
)
def test_a_damaged_row_is_named(saved, text, cause):
    with pytest.raises(PeerwattError, match=cause):
        read_history(saved(text))


def test_nem12_adds_its_import_channels_and_keeps_null_readings_as_gaps(saved):
    day = "300,20240613," + "0.5," * 48
    text = f"100,NEM12\n200,N1,E1E2,1,E1,,S,kWh,30,\n{day}V\n400,1,2,N\n400,3,48,A\n200,N1,E1E2,2,E2,,S,Wh,30,\n"
    history = read_history(saved(text + "300,20240613,,," + "100," * 46 + "A\n900"))
    assert history.net_wh(HOURS, Calendar(60, "Etc/GMT-10").day(date(2024, 6, 13)))[:2] == [None, 1200]


def test_a_folder_gives_a_home_for_each_file_and_each_meter(saved, tmp_path):
    saved(hourly("time,kWh", 2, 1), "flat 10.csv")
    saved(hourly("time,meter id,kWh", "A,3", "A,1") + hourly("", "B,4", "B,1"), "flat 9.csv")
    saved("Not data.", "README.txt")
    totals = [(name, home.import_kwh) for name, home in read_homes(tmp_path).items()]
    assert totals == [("flat 9 A", 4), ("flat 9 B", 5), ("flat 10", 3)]


def test_the_command_says_what_it_understood(saved):
    path = saved(hourly("end,import kW,export kW", "2,0", "1,0.5"))
    result = peerwatt_json("history", path, "--timezone", "Europe/Paris")
    assert (result["import_kwh"], result["export_kwh"], result["interval_minutes"]) == (3, 0.5, 60)
    assert result["start"] == "2024-06-12T23:00:00+02:00"
    assert "kW (mean power)" in peerwatt("history", path).stdout
    assert "not a time zone" in one_message("history", path, "--timezone", "Paris")


@pytest.mark.parametrize(
    "text",
    [
        hourly("end,Usage k Wh", 2, 1),
        hourly("end,usage", "2 kWh", "1 kWh"),
        hourly("end,usage\n(local),[kWh]", 2, "\uff11"),
        hourly("end,type,kWh", "Import,2", "IMPORT.,1"),
    ],
)
def test_the_spelling_of_units_and_labels_makes_no_difference(saved, text):
    history = read_history(saved(text))
    assert (history.import_kwh, history.stamp) == (3, "end")


def test_zeros_for_days_not_yet_read_are_gaps_unless_they_are_called_real(saved):
    rows = [f"A7,2024-06-{13 + hour // 24} {hour % 24:02}:00,{0.4 * (hour < 48)}" for hour in range(72)]
    path = saved("\n".join(["meter id,start UTC,kWh", *rows]))
    history, real = read_history(path), read_history(path, Options(zeros="real"))
    assert (history.meter, net(history), net(real)) == ("A7", [400] * 48, [400] * 48 + [0] * 24)
    assert history.quality(HOURS, real.slots(HOURS)) == ["measured"] * 48 + ["placeholder"] * 24
