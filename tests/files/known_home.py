"""Two days of a home with solar panels, and the pieces from which tests write its exports."""

import io
from datetime import datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import openpyxl

from peerwatt_market.slots import Calendar

ZONE = "Europe/Berlin"
CALENDAR = Calendar(60, ZONE)
FIRST = datetime(2024, 6, 13, tzinfo=ZoneInfo(ZONE))
SLOTS = range(CALENDAR.slot_at(FIRST.timestamp()), CALENDAR.slot_at(FIRST.timestamp()) + 48)
IMPORT = [200 + 4 * (hour * 37 % 101) for hour in range(48)]
EXPORT = [4 * (hour * 53 % 89) * (8 < hour % 24 < 17) for hour in range(48)]


def readings(minutes):
    """Each interval's start `s`, end `e`, import `i` and export `x`: in kWh, with a comma (`ic`), or in W (`iw`)."""
    for n in range(48 * 60 // minutes):
        start, hour, parts = FIRST + timedelta(minutes=n * minutes), n * minutes // 60, 60 // minutes
        i, x = IMPORT[hour] / parts / 1000, EXPORT[hour] / parts / 1000
        yield SimpleNamespace(
            s=start, e=start + timedelta(minutes=minutes), last=start + timedelta(minutes=minutes - 1),
            i=f"{i:.3f}", x=f"{x:.3f}", ic=f"{i:.3f}".replace(".", ","), xc=f"{x:.3f}".replace(".", ","),
            iw=IMPORT[hour], xw=EXPORT[hour], net=f"{i - x:.3f}", half=f"{i / 2:.4f}", n=n % (24 * parts) + 1,
            ci=f"{5000 + sum(IMPORT[:hour + 1]) / 1000:.3f}", unix=int(start.timestamp()),
            back=f"{3 * x - i:.3f}", load=f"{i + x:.3f}", solar=f"{2 * x:.3f}",
        )  # fmt: skip


def rows(template, minutes=60, part=slice(None)):
    return "\n".join(template.format(**vars(reading)) for reading in list(readings(minutes))[part])


def lines(*parts):
    return "\n".join(parts)


def workbook(**sheets):
    """A workbook with a sheet for each text, whose cells are parted by semicolons."""
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append([cell or None for cell in line.split(";")])
    book.save(data)
    return data.getvalue()
