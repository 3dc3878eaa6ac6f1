"""The gas model against what the worst cases need on anvil, at the largest sizes that a deployment allows."""

import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from peerwatt_chain.deploying.capacity import GasModel
from peerwatt_market.terms import CarbonTerms, Mechanism, NetworkTerms, Rule, Terms
from tests.support import gas
from tests.support.gas import measure


def report(what: str, measured: int, predicted: int) -> bool:
    """Prints one case, and returns whether the model bounds it."""
    print(f"{what}: needs {measured / 10**6:.1f} million gas; the model allows {predicted / 10**6:.1f}", flush=True)
    return measured <= predicted


def main() -> None:
    """Exits with 1 if any case needs more than the model allows."""
    held = []
    for mechanism, zones in (
        (Mechanism.UNIFORM, 16),
        (Mechanism.SDR, 8),
        (Mechanism.CPA, 8),
        (Mechanism.NEGOTIATION, 4),
    ):
        market: dict[str, Any] = {"mechanism": mechanism, "network": NetworkTerms(), **gas.DEAREST_POOL}
        predicted = GasModel(Terms(**market), False).clearing(512 * zones, zones)
        what = f"Clearing {zones} linked zones of 512 under {mechanism}"
        held.append(report(what, measure(gas.clearing, 512, zones, **market), predicted))
    cases: dict[str, dict[str, Any]] = {"no add-on": {}, "every add-on": gas.ALL_ADD_ONS}
    for name, add_ons in cases.items():
        market = {"adjustment": Rule.DELIVERED, **gas.DEAREST_POOL, **add_ons}
        settling, again, pooling = measure(gas.billing, 512, ordering=bool(add_ons), **market)
        model = GasModel(Terms(**{key: market[key] for key in market.keys() - {"community"}}), bool(add_ons))
        held.append(report(f"Settling a zone of 512 with {name}", settling, model.billing(512)))
        held.append(report("Billing it again", again, model.billing(512)))
        held += [report("Pooling it", pooling, model.pooling(512, 8))] if pooling else []
    predicted = GasModel(Terms(carbon=CarbonTerms()), False).closing_carbon(1024, 2)
    held.append(report("Closing carbon for 1,024 generators", measure(gas.closing_carbon, 1024, 2), predicted))
    sys.exit(not all(held))


if __name__ == "__main__":
    main()
