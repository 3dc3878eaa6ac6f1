"""The gas of one job that amends a month of a zone's readings, against the gas that settling that month took."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support import gas

HOMES, SLOTS_IN_DAY = 200, 48
TARGET_RATIO = 1.0


def main() -> None:
    """Settles the days, amends every reading of them, and exits with 1 if that took more."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30, help="fewer are a sample of the month (default: 30)")
    days = parser.parse_args().days
    settling, amending = gas.measure(gas.amending, HOMES, days * SLOTS_IN_DAY)
    readings = HOMES * days * SLOTS_IN_DAY
    print(f"{HOMES} homes, {days} days, {readings:,} readings, all of them amended in one job")
    print(f"Settling took {settling / readings:,.0f} gas for each, and the job {amending / readings:,.0f}")
    print(f"Ratio: {amending / settling:.2f} (target: at most {TARGET_RATIO})")
    sys.exit(amending > TARGET_RATIO * settling)


if __name__ == "__main__":
    main()
