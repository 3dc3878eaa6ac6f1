"""`peerwatt history`."""

from argparse import Namespace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output

if TYPE_CHECKING:
    from peerwatt_files.meters.history import MeterHistory

_GAPS_SHOWN = 5
_STAMPS = {
    "start": "the start of each interval",
    "end": "the end of each interval",
    "cumulative": "when a counter was read",
}


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt history` and its arguments."""
    summary = "read a meter export, and say what was understood"
    usage = "peerwatt history consumption.csv --timezone Europe/London"
    parser = arguments.command(commands, "history", summary, usage, _run)
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="CSV, Excel, NEM12, Green Button, JSON, or one in a zip"
    )
    parser.add_argument("--timezone", metavar="ZONE", help="of the file's clock, where the file does not state it")
    parser.add_argument(
        "--plot", type=Path, metavar="PICTURE", help="draw a heat map of its days and its mean day: .png, .svg or .pdf"
    )
    arguments.add_json(parser)
    arguments.add_file_options(parser)


def _run(given: Namespace) -> None:
    from peerwatt_files.meters.history import read_history

    history = read_history(given.file, arguments.file_options(given))
    if given.plot:
        from peerwatt_files.meters.chart import draw_history

        draw_history(history, given.plot)
    if given.json:
        output.print_json(_result(history))
    else:
        _describe(history)


def _time(history: "MeterHistory", seconds: int) -> datetime:
    time = datetime.fromtimestamp(seconds, history.zone or UTC)
    return time if history.zone else time.replace(tzinfo=None)


def _result(history: "MeterHistory") -> dict[str, object]:
    def spans(found: list[tuple[int, int]]) -> list[dict[str, str]]:
        return [{"start": _time(history, a).isoformat(), "end": _time(history, b).isoformat()} for a, b in found]

    return {
        "import_kwh": history.import_kwh,
        "export_kwh": history.export_kwh,
        "load_kwh": history.kwh("load"),
        "generation_kwh": history.kwh("generation"),
        "interval_minutes": history.interval_minutes,
        "format": history.format,
        "unit": history.unit,
        "stamp": history.stamp,
        "timezone": history.zone and str(history.zone),
        **spans([history.span])[0],
        "columns": history.sources,
        "meter": history.meter,
        "gaps": spans(history.gaps()),
        "estimated": spans(history.estimated),
        "placeholders": spans(history.placeholders),
        "notes": history.notes,
    }


def _describe(history: "MeterHistory") -> None:
    from peerwatt_files.formats.sheet import listing

    def span(start: int, end: int) -> str:
        return f"{_time(history, start):%Y-%m-%d %H:%M} to {_time(history, end):%Y-%m-%d %H:%M}"

    rows = []
    for flow in ("import", "export", "load", "generation"):
        if flow in history.flows:
            names = listing(filter(None, history.sources[flow]))
            rows.append((flow.capitalize(), f"{history.kwh(flow):,.3f} kWh" + (f", from {names}" if names else "")))
        elif flow in ("import", "export"):
            rows.append((flow.capitalize(), "not in the file"))
    gaps = history.gaps()
    hours = sum(end - start for start, end in gaps) / 3600
    rows += [
        ("Metering point", history.meter or "not in the file"),
        ("Format", history.format),
        ("Unit", history.unit + (" (mean power)" if history.unit.endswith("W") else "")),
        ("Interval", f"{history.interval_minutes:g} minutes"),
        ("Times", _STAMPS[history.stamp]),
        ("Time zone", str(history.zone or "not stated; the totals need none, but slots need --timezone")),
        ("Covers", span(*history.span)),
        ("Gaps", f"{len(gaps)}, of {hours:,.2f} hours in all" if gaps else "none"),
        *(("", span(*gap)) for gap in gaps[:_GAPS_SHOWN]),
    ]
    if len(gaps) > _GAPS_SHOWN:
        rows.append(("", f"and {len(gaps) - _GAPS_SHOWN} more, which --json lists"))
    output.print_table([*rows, *(("Note", note) for note in history.notes)], left=(0, 1))
