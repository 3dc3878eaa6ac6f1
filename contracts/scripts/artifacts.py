"""Copies the compiled contracts into the Python package, or with --check, fails if they differ."""

import json
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SHIPPED = ROOT / "chain/peerwatt_chain/artifacts/v2"
CONTRACTS = [
    *("Amendments", "Billing", "Registry", "Revisions", "Settlement", "SpendingCaps", "Tariffs", "TrialToken"),
    *("Bilateral", "CallAuction", "Negotiation", "PaddingAuction", "RatioAuction"),
    *("Carbon", "Credit", "Incentives", "Staking", "Trader"),
]


def compiled(name: str) -> str:
    """The artifact as it ships, with one line for each entry of the ABI so that changes can be reviewed."""
    built = json.loads((ROOT / f"contracts/out/{name}.sol/{name}.json").read_text())
    abi = ",\n".join(json.dumps(entry, sort_keys=True) for entry in built["abi"])
    return f'{{"abi": [\n{abi}\n],\n"bytecode": "{built["bytecode"]["object"]}"}}\n'


def main() -> None:
    """Writes each artifact, or with --check, exits at the first that is stale."""
    for name in CONTRACTS:
        path = SHIPPED / f"{name}.json"
        if "--check" not in sys.argv:
            path.write_text(compiled(name))
        elif not path.exists() or path.read_text() != compiled(name):
            sys.exit(f"{path.relative_to(ROOT)} differs from a fresh compile; run `make contracts`")


if __name__ == "__main__":
    main()
