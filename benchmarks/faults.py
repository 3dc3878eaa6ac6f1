"""Runs a community through days of seeded faults, and checks its readings, money and bills. See docs/faults.md."""

import argparse
import sys
import time
from collections import Counter
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).parents[1]))

from peerwatt_cli import output
from tests.support.fault_run.run import run

CLOCKS_GO_BACK = date(2026, 10, 25)


def main() -> int:
    """Runs the faults across the day on which the clocks go back. Returns 1 if a check was violated."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=210)
    parser.add_argument("--days", type=int, default=6)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder for the logs and databases")
    given = parser.parse_args()
    first = CLOCKS_GO_BACK - timedelta(given.days // 2)
    days, began = (first, first + timedelta(given.days - 1)), time.monotonic()
    with TemporaryDirectory(prefix="peerwatt-") as scratch, output.progress() as progress:
        outcome = run((given.keep or Path(scratch)).resolve(), given.seed, days, given.faults, progress)

    print(f"{len(outcome.faults)} faults from {days[0]} to {days[1]} in {time.monotonic() - began:.0f} s (target: 200)")
    kinds = Counter(f"{fault.kind} {fault.target.partition('-')[0]}" for fault in outcome.faults)
    for name, count in (*sorted(kinds.items()), *outcome.figures.items()):
        print(f"{count:7} {name}")
    print(*outcome.violations, f"{len(outcome.violations)} violations (target: 0)", sep="\n")
    return int(bool(outcome.violations))


if __name__ == "__main__":
    sys.exit(main())
