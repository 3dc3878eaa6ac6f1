"""What false orders gain on 20 measured homes, under each mechanism and adjustment. tests/support/lies.py has them."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from peerwatt_market.terms import IncentiveTerms, Mechanism, NetworkTerms, Rule, Terms
from tests.support import lies


def row(label: str, terms: Terms, zones: int = 1) -> None:
    """Prints the honest saving, the lie that gains the most, and the most neighbours that any lie harms."""
    saving, effects = lies.measure(terms, zones)
    best = max(effects, key=lambda name: effects[name].gain)
    harmed = max(effect.below_grid for effect in effects.values())
    print(f"| {label} | {saving:,.0f} | {effects[best].gain:,.0f} | {harmed} | {best} |", flush=True)


def main() -> None:
    """Prints the table."""
    print("| Terms | Honest saving | Most that a lie gains | Neighbours below the grid | That lie |")
    for mechanism in Mechanism:
        if mechanism.takes_orders and mechanism is not Mechanism.VCG:
            row(f"`delivered`, `{mechanism}`", Terms(mechanism=mechanism, adjustment=Rule.DELIVERED))
    row("`delivered`, `uniform`, incentives", Terms(adjustment=Rule.DELIVERED, incentives=IncentiveTerms()))
    row("`delivered`, `uniform`, two zones", Terms(adjustment=Rule.DELIVERED, network=NetworkTerms()), zones=2)
    for rule in (Rule.POOLED, Rule.RETAILER):
        row(f"`{rule}`, `uniform`", Terms(adjustment=rule))


if __name__ == "__main__":
    main()
