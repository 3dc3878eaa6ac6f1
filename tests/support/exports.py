"""Made-up meter exports of a street, for studies."""

import math
from datetime import datetime, timedelta

FIRST = datetime(2025, 6, 2)  # noqa: DTZ001
HEADINGS = {"import": "Consumption (kWh)", "export": "Feed-in (kWh)", "generation": "PV generation (kWh)"}


def household(seed, roof_kw=0):
    """A function from the start of a half hour to a home's flows in kWh. Each seed has habits of its own."""

    def flows(time):
        hour = time.hour + time.minute / 60
        load = 0.2 + 0.15 * math.sin(seed * hour + seed + time.toordinal())
        sun = roof_kw / 2 * max(0, math.sin(math.pi * (hour - 6) / 12)) if 6 < hour < 18 else 0
        return {"import": max(load - sun, 0), "export": max(sun - load, 0), "generation": sun}

    return flows


def write_export(path, home, flows="import", *, first=FIRST, days=3, meter=None, heading=None, suffix=""):
    """Writes the half-hourly `flows` of a home, named with spaces between. `suffix` follows each time."""
    columns = flows.split()
    rows = [["Meter ID"] * bool(meter) + ["Start", *(heading or HEADINGS[flow] for flow in columns)]]
    for slot in range(round(48 * days)):
        time = first + timedelta(minutes=30 * slot)
        values = [f"{home(time)[flow]:.3f}" for flow in columns]
        rows.append([meter] * bool(meter) + [f"{time:%Y-%m-%dT%H:%M}{suffix}", *values])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(map(",".join, rows)))
