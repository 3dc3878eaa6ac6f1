"""How long a year of half hours takes to read and to put into slots."""

import tempfile
import time
from pathlib import Path

from peerwatt_files.meters.history import read_history
from peerwatt_files.options import Options
from peerwatt_market.slots import Calendar

TARGET_SECONDS = 0.5


def main() -> None:
    """Writes a year of readings, and times reading it back."""
    calendar = Calendar(30, "Europe/London")
    first = calendar.slot_at(1_672_531_200)
    slots = range(first, first + 365 * 48)
    rows = [f"{calendar.local(slot):%d/%m/%Y %H:%M},{slot * 37 % 1999 / 1000}" for slot in slots]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "year.csv"
        path.write_text("\n".join(["Start,Import (kWh)", *rows]))
        start = time.perf_counter()
        energies = read_history(path, Options(timezone=calendar.timezone)).net_wh(calendar, slots)
        seconds = time.perf_counter() - start
    read = sum(energy is not None for energy in energies)
    print(f"{read:,} half hours read in {seconds:.2f} s (target: under {TARGET_SECONDS} s)")


if __name__ == "__main__":
    main()
