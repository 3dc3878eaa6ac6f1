"""Runs halmos on proofs/, and fails unless it proves every claim and refutes every false control."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PROOFS = Path(__file__).resolve().parents[1] / "proofs"
CONTROL = "check_false_"
PROVED, REFUTED = 0, 1  # halmos's codes. The others stand for a timeout, an error, or a claim that always reverts.


def outcomes(halmos: str) -> tuple[dict[str, int], str]:
    """Returns halmos's code for each claim by name, and what it printed."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        command = [halmos, "--forge-build-out", "cache/proofs/out", "--no-status", "--json-output", str(report)]
        command += ["--solver-timeout-assertion", "5m"]  # So that a busy machine fails no claim.
        environment = os.environ | {"FOUNDRY_PROFILE": "proofs"}
        # It would print the controls' counterexamples as failures.
        ran = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        if not report.exists():
            sys.exit(f"halmos wrote no report:\n{ran.stdout}{ran.stderr}")
        by_contract = json.loads(report.read_text())["test_results"] or {}
    results = [result for results in by_contract.values() for result in results]
    return {result["name"].split("(")[0]: result["exitcode"] for result in results}, ran.stdout + ran.stderr


def main() -> None:
    """Takes the path of halmos, and exits with each claim that it left out or did not decide as it should."""
    claims = [name for path in PROOFS.glob("*.sol") for name in re.findall(r"function (check_\w+)", path.read_text())]
    controls = [name for name in claims if name.startswith(CONTROL)]
    found, printed = outcomes(sys.argv[1])
    faults = [f"{name} is not proved" for name in claims if name not in controls and found.get(name) != PROVED]
    faults += [f"{name} is not refuted" for name in controls if found.get(name) != REFUTED]
    if not controls:
        faults.append("There is no false control")
    if faults:
        sys.exit("\n".join([printed, *faults]))
    print(f"halmos: {len(claims) - len(controls)} claims proved, and {len(controls)} false controls refuted")


if __name__ == "__main__":
    main()
