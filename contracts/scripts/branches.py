"""Fails if the Foundry tests take too few of the contracts' branches."""

import re
import sys
from pathlib import Path

LEAST_PERCENT = 95


def main() -> None:
    """Sums the branches of the lcov report on the command line, and exits if too few were taken."""
    report = Path(sys.argv[1]).read_text()
    taken, found = (sum(map(int, re.findall(rf"^{key}:(\d+)$", report, re.MULTILINE))) for key in ("BRH", "BRF"))
    print(f"Branch coverage: {taken} of {found}, {100 * taken / found:.1f} %")
    if 100 * taken < LEAST_PERCENT * found:
        sys.exit(f"That is below {LEAST_PERCENT} %")


if __name__ == "__main__":
    main()
