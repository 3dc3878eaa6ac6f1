"""Reads slither's JSON on standard input, and fails unless findings and slither.toml match one to one."""

import json
import sys
import tomllib
from pathlib import Path
from typing import Any

EXPLAINED = Path(__file__).resolve().parents[1] / "slither.toml"


def place(finding: dict[str, Any]) -> str:
    """Contract and member, which outlast line numbers."""
    names, element = [], finding["elements"][0]
    while element:
        names.append(element["name"])
        element = element.get("type_specific_fields", {}).get("parent")
    return ".".join(names[:-3:-1])


def main() -> None:
    """Exits with each finding that has no explanation, and each explanation that has no finding."""
    report = json.load(sys.stdin)
    if not report["success"]:
        sys.exit(f"slither failed: {report['error']}")
    found = {(finding["check"], place(finding)): finding for finding in report["results"].get("detectors", [])}
    explained = {(check, at) for check, entry in tomllib.loads(EXPLAINED.read_text()).items() for at in entry["at"]}
    faults = [f"{check} at {at}: {found[check, at]['description']}" for check, at in sorted(found.keys() - explained)]
    faults += [f"{check} at {at} is explained, but no longer found" for check, at in sorted(explained - found.keys())]
    if faults:
        sys.exit("\n".join(faults))
    print(f"slither: findings at {len(found)} places, each explained in contracts/slither.toml")


if __name__ == "__main__":
    main()
