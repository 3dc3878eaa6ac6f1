"""The registered generators and their allowances, as the chain's events have them."""

from peerwatt_broker.records.carbon import generators_in_period
from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.statements import posted_lines_in
from peerwatt_chain.deployment import Deployment
from peerwatt_market.addons.allowances import Holding, RegisteredGenerator
from peerwatt_market.statement import Kind
from peerwatt_optimizer.home import carbon
from peerwatt_optimizer.home.carbon import EmissionCost


def registered(db: Database, deployment: Deployment, slot: int) -> dict[int, RegisteredGenerator]:
    """By home, the generators that are registered in the carbon period of `slot`."""
    number = (slot - deployment.first_slot) // len(deployment.carbon_period(slot))
    return generators_in_period(db, number)


def emission_costs(
    db: Database, deployment: Deployment, homes: list[int], slots: range, now_slot: int
) -> list[EmissionCost | None]:
    """What emitting in `slots` costs each home, given its allowances; None for one with no generator.

    A change of the clocks can put an hour of the slots in another period, which is ignored.
    """
    terms, period = deployment.terms.carbon, deployment.carbon_period(slots[len(slots) // 2])
    generators, share = registered(db, deployment, period.start), carbon.share(slots, period, now_slot)

    def cost_of(home: int) -> EmissionCost | None:
        if not terms or not (generator := generators.get(home)):
            return None
        lines = [posted.line for posted in posted_lines_in(db, home, period)]
        held_g = generator.issued_g(terms) + sum(line.position_wh for line in lines if line.kind is Kind.ALLOWANCE)
        emitted_mg = sum(generator.emitted_mg(line.metered_wh) for line in lines if line.kind.is_reading)
        return carbon.allowance(terms, generator.intensity_g_per_kwh, Holding(held_g, emitted_mg), share)

    return [cost_of(home) for home in homes]
