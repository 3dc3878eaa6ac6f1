"""One known series, written in many ways across a change of clocks, comes back whole or is refused."""

import json
import random
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from peerwatt_files.meters.history import read_history
from peerwatt_files.options import Options
from peerwatt_market.slots import Calendar
from peerwatt_runtime.errors import PeerwattError
from tests.files.known_home import lines, workbook

# The day before a change of clocks, or an ordinary one.
DAYS = [
    ("Europe/Vienna", date(2025, 3, 29)), ("Europe/Vienna", date(2025, 10, 25)), ("Europe/London", date(2024, 3, 30)),
    ("Europe/London", date(2024, 10, 26)), ("Europe/Helsinki", date(2023, 10, 28)), ("Europe/Rome", date(2025, 3, 29)),
    ("America/Chicago", date(2025, 3, 8)), ("America/Chicago", date(2025, 11, 1)), ("Asia/Tokyo", date(2024, 12, 30)),
    ("Australia/Sydney", date(2024, 4, 6)), ("Australia/Sydney", date(2024, 10, 5)), ("Europe/Paris", date(2024, 6, 1)),
]  # fmt: skip
LANGUAGES = [
    "Date;Time;Start;End;Import;Export;Value;Total;Exported on 1 July",
    "Date;Time;From;To;Consumption;Feed-in;Energy;Sum;Solar Power Ltd",
    "Datum;Uhrzeit;Von;Bis;Bezug;Einspeisung;Wert;Summe;Vertragskonto 4711",
    "Datum;Tijd;Van;Tot;Levering;Teruglevering;Waarde;Totaal;Export meterdata",
    "Date;Heure;Début;Fin;Soutirage;Injection;Valeur;Total;Export des données",
    "Fecha;Hora;Desde;Hasta;Consumo;Vertido;Valor;Total;Datos exportados",
    "Data;Ora;Inizio;Fine;Prelievo;Immissione;Valore;Totale;Esportazione",
    "Dato;Tid;Fra;Til;Forbruk;Eksport;Volum;Sum;Eksportert 1. juli",
    "Data;Czas;Od;Do;Pobór;Oddanie;Wartość;Razem;Eksport danych",
    "Date;Time;Start;End;A+;A-;Value;Total;Production system 4",
    "Date;Time;Start;End;1-1:1.29.0;1-1:2.29.0;Value;Total;Report",
    "Ημέρα;Ώρα;Από;Έως;Κατανάλωση;Έγχυση;Τιμή;Σύνολο;Αναφορά",
]
TIMES = ["start", "end", "end by the old clock", "both", "range", "date and time", "24:00", "offset", "utc", "number"]
ARRANGEMENTS = ["columns", "labels", "labels in turn", "below", "beside", "sections", "signed", "sheets", "json"]


def known_series(calendar, slots):
    """Import and export in Wh. The home never does both at once, so that one signed column can hold them."""
    sunny = [8 < calendar.local(slot).hour < 16 for slot in slots]
    values = [4 * (20 + slot * 37 % 101) for slot in slots]
    return [[wh * (is_sunny == exports) for wh, is_sunny in zip(values, sunny, strict=True)] for exports in (0, 1)]


class Writer:
    """One way of writing an export, drawn by chance."""

    def __init__(self, chance):
        self.chance = chance
        zone, first = chance.choice(DAYS)
        self.calendar = Calendar(chance.choice([15, 30, 60]), zone)
        self.slots = range(self.calendar.day(first).start, self.calendar.day(first + timedelta(2)).stop)
        self.words = chance.choice(LANGUAGES).split(";")
        self.times, self.arrangement = chance.choice(TIMES), chance.choice(ARRANGEMENTS)
        self.unit, self.mark, self.order = chance.choice(["kWh", "Wh", "kW", "W"]), *map(chance.choice, (".,", (1, -1)))
        self.date = chance.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y" if "America" in zone else "%d/%m/%Y", "%d %b %Y"])
        self.has_title, self.has_total = chance.random() < 0.5, chance.random() < 0.3

    def __repr__(self):
        return str({key: value for key, value in vars(self).items() if key != "chance"})

    def when(self, slot):
        """The headings and cells of a slot's time."""
        day, time, since, until = self.words[:4]
        start, stamp = self.calendar.local(slot), f"{self.date} %H:%M"
        end, old_end = self.calendar.local(slot + 1), start + timedelta(seconds=self.calendar.slot_seconds)
        closing = f"{end:%H:%M}".replace("00:00", "24:00")
        return {
            "start": {time: f"{start:{stamp}}"},
            "end": {time: f"{end:{stamp}}"},
            "end by the old clock": {until: f"{old_end:{stamp}}"},
            "both": {since: f"{start:{stamp}}", until: f"{end:{stamp}}"},
            "range": {time: f"{start:{stamp}} - {old_end:{stamp}}"},
            "date and time": {day: f"{start:{self.date}}", since: f"{start:%H:%M}", until: f"{end:%H:%M}"},
            "24:00": {day: f"{start:{self.date}}", time: closing},
            "offset": {since: start.isoformat()},
            "utc": {"interval_end": f"{end.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"},
            "number": {day: f"{start:{self.date}}", time: str(slot - self.calendar.day(start.date()).start + 1)},
        }[self.times]

    def number(self, wh):
        value = wh / (self.calendar.slot_hours if self.unit.endswith("W") else 1)
        return f"{value / 1000:.4f}".replace(".", self.mark) if self.unit[0] == "k" else f"{value:.0f}"

    def table(self, columns, **labels):
        """Rows of cells, under their headings."""
        rows = [[*self.when(self.slots[0]), *labels, *(f"{name} ({self.unit})" for name in columns)]]
        for slot, *values in list(zip(self.slots, *columns.values(), strict=True))[:: self.order]:
            rows.append([*self.when(slot).values(), *labels.values(), *map(self.number, values)])
        return rows

    def text(self, rows):
        total = [[self.words[7], *[""] * (len(rows[0]) - 2), "99"]] * self.has_total
        return lines(*[self.words[8], ""] * self.has_title, *map(";".join, rows + total))

    def content(self, imports, exports):
        flows, value = dict(zip(self.words[4:6], (imports, exports), strict=True)), self.words[6]
        flows = dict(self.chance.sample(sorted(flows.items()), 2))
        one, other = (self.table({name: values}) for name, values in flows.items())
        labelled = [self.table({value: values}, Register=name) for name, values in flows.items()]
        plain = {name: self.table({value: values}) for name, values in flows.items()}
        match self.arrangement:
            case "columns":
                return self.text(self.table(flows))
            case "labels":
                return self.text(labelled[0] + labelled[1][1:])
            case "labels in turn":
                return self.text([row for pair in zip(*labelled, strict=True) for row in pair][1:])
            case "below":
                return lines(self.text(one), "", self.text(other))
            case "beside":
                return self.text([[*left, "", *right] for left, right in zip(one, other, strict=True)])
            case "sections":
                return lines(*(lines(name, self.text(rows)) for name, rows in plain.items()))
            case "signed":
                sign = self.chance.choice((1, -1))
                return self.text(self.table({value: [sign * (i - x) for i, x in zip(imports, exports, strict=True)]}))
            case "sheets":
                return workbook(**{name.replace(":", " "): self.text(rows) for name, rows in plain.items()})
        headings, *rows = self.table(flows)
        return json.dumps({"title": self.words[8], "data": [dict(zip(headings, row, strict=True)) for row in rows]})


def comes_back(saved, seed):
    """False if the export of this seed is refused. Any other number than the known one fails."""
    writer = Writer(random.Random(seed))
    known = known_series(writer.calendar, writer.slots)
    try:
        history = read_history(saved(writer.content(*known)), Options(timezone=writer.calendar.timezone))
    except PeerwattError:
        return False
    assert [history.wh(flow, writer.calendar, writer.slots) for flow in ("import", "export")] == known, (seed, writer)
    assert history.slots(writer.calendar) == writer.slots, (seed, writer)
    return True


def test_a_known_series_comes_back_whole_or_is_refused(saved):
    assert sum(comes_back(saved, seed) for seed in range(100)) > 95


def spring(saved, minutes, skipped, zone="Europe/Vienna", days=3):
    """Reads days from 29 March whose ends are stamped. `skipped` gives the values at 02:00, 02:15 and so on."""
    calendar = Calendar(minutes, "Europe/Vienna")
    slots = range(calendar.day(date(2025, 3, 29)).start, calendar.day(date(2025, 3, 29) + timedelta(days)).start)
    values, rows = [100 + slot * 37 % 101 for slot in slots], []
    for slot, wh in zip(slots, values, strict=True):
        if (end := f"{calendar.local(slot + 1):%F %H:%M}") == "2025-03-30 03:00":
            rows += [f"2025-03-30 02:{n * minutes:02};{wh if v == 'same' else v}" for n, v in enumerate(skipped)]
        rows.append(f"{end};{wh}")
    history = read_history(saved(lines("End;Wh", *rows)), Options(timezone=zone))
    return history, history.net_wh(calendar, slots) == values


@pytest.mark.parametrize(
    ("minutes", "skipped"),
    [(15, ["same", "", "", ""]), (15, [0, 0, 0, 0]), (15, [77]), (60, ["same"]), (60, [0]), (30, ["same", 0])],
)
def test_a_stamp_in_the_skipped_spring_hour_does_not_move_the_summer(saved, minutes, skipped):
    assert spring(saved, minutes, skipped)[1]


def test_rows_that_fill_the_skipped_hour_move_nothing_if_autumn_repeats_its_hour(saved):
    history, is_right = spring(saved, 60, [77], days=215)
    assert is_right
    assert "Left out values at a time that Europe/Vienna skips: 1, from row 27." in history.notes


def test_a_clock_is_taken_to_stay_on_standard_time_by_a_whole_hour_of_readings_but_not_by_one(saved):
    assert str(spring(saved, 15, [71, 72, 73, 74])[0].zone) == "UTC+01:00"
    with pytest.raises(PeerwattError, match=r"one row does not show .* --timezone Etc/GMT-1"):
        spring(saved, 60, [77])
    assert not spring(saved, 60, [77], "Etc/GMT-1")[0].gaps()


def test_a_start_by_the_old_clock_in_the_repeated_autumn_hour_keeps_its_place(saved):
    calendar = Calendar(15, "America/Chicago")
    slots, rows = calendar.day(date(2025, 11, 2)), []
    for slot in slots:
        start, end = calendar.local(slot), calendar.local(slot + 1)
        if start == datetime(2025, 11, 2, 1, tzinfo=ZoneInfo("America/Chicago")) and start.fold:
            start += timedelta(hours=1)
        rows.append(f"'10443720,11/02/2025,11/05/2025 06:00:00,{start:%H:%M},{end:%H:%M},.{100 + slot % 97},A")
    path = saved(
        lines("ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL", *rows)
    )
    history = read_history(path, Options(timezone="America/Chicago", dates="mdy"))
    assert (history.meter, history.net_wh(calendar, slots)) == ("10443720", [100 + slot % 97 for slot in slots])


def test_times_in_utc_that_cover_local_days_show_which_end_they_mark(saved):
    calendar = Calendar(30, "Asia/Tokyo")
    slots = calendar.day(date(2025, 1, 9))
    path = saved(lines("ts,Wh", *(f"{calendar.end(slot)},{slot % 97}" for slot in slots)))
    assert read_history(path, Options(timezone="Asia/Tokyo")).net_wh(calendar, slots) == [slot % 97 for slot in slots]
