"""Times `peerwatt demo` as a user runs it, and reports its gas."""

import json
import statistics
import subprocess
import sys
import time
import timeit

TARGETS = {12: ("seconds", 30), 50: ("gas_per_home_slot", 30_000)}


def main() -> None:
    """Times `--help` and two sizes of demo, and prints each beside its target."""
    command = [sys.executable, "-m", "peerwatt_cli", "--help"]
    times = timeit.repeat(lambda: subprocess.run(command, check=True, capture_output=True), repeat=9, number=1)
    print(f"--help: {statistics.median(times):.2f} s. Target: 0.3.")
    for homes, (figure, target) in TARGETS.items():
        began = time.perf_counter()
        command = [sys.executable, "-m", "peerwatt_cli", "demo", "--homes", str(homes), "--json"]
        result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        result["seconds"] = round(time.perf_counter() - began, 1)
        print(
            f"{homes} homes: {result['seconds']} s, {result['gas_per_home_slot']:,} gas for each home and slot, "
            f"{result['statements_verified']} of {homes * result['slots']} lines verified. "
            f"Target: {figure} at most {target:,}, {'met' if result[figure] <= target else 'MISSED'}."
        )


if __name__ == "__main__":
    main()
