"""Times a year of the London homes as a user runs it. It needs the data that the scenario names."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

SCENARIO = Path(__file__).parents[1] / "examples" / "london-year.toml"
TARGET_SECONDS = 300


def main() -> None:
    """Runs the study, and prints its costs and its time beside the target."""
    with TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [sys.executable, "-m", "peerwatt_cli", "study", str(SCENARIO), "--out", folder, "--json"]
        result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        seconds, cpu = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    for case in result["cases"]:
        print(f"{case['case']}: {case['cost']:,.2f}")
    print("Saved by " + ", ".join(f"{part} {amount:,.2f}" for part, amount in result["savings"].items()))
    print(
        f"{result['homes']} homes, {result['days']} days: {seconds:.0f} s, with {cpu:.0f} s of CPU. "
        f"Target: {TARGET_SECONDS} s, {'met' if seconds < TARGET_SECONDS else 'MISSED'}."
    )


if __name__ == "__main__":
    main()
