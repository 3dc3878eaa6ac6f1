"""The registered generators and their allowances, as the chain's events have them."""

import sqlite3

from peerwatt_chain.deployment import Deployment
from peerwatt_market.addons.allowances import Holding, RegisteredGenerator
from peerwatt_market.statement import Kind, Line
from peerwatt_optimizer.home import carbon
from peerwatt_optimizer.home.carbon import EmissionCost


def registered(db: sqlite3.Connection, deployment: Deployment, slot: int) -> dict[int, RegisteredGenerator]:
    """By home, in the carbon period of `slot`."""
    number = (slot - deployment.first_slot) // len(deployment.carbon_period(slot))
    query = "SELECT home, intensity, baseline_wh FROM generators WHERE period <= ? ORDER BY period"
    return {home: RegisteredGenerator(*rest) for home, *rest in db.execute(query, (number,))}


def allowances(
    db: sqlite3.Connection, deployment: Deployment, homes: list[int], slots: range, now_slot: int
) -> list[EmissionCost | None]:
    """For a plan of `slots`. A change of the clocks can put an hour of them in another period, which is ignored."""
    terms, period = deployment.terms.carbon, deployment.carbon_period(slots[len(slots) // 2])
    generators, share = registered(db, deployment, period.start), carbon.share(slots, period, now_slot)

    def of(home: int) -> EmissionCost | None:
        if not terms or not (generator := generators.get(home)):
            return None
        query = "SELECT word FROM lines INDEXED BY lines_by_slot WHERE slot >= ? AND slot < ? AND home = ?"
        lines = [Line.unpack(word) for (word,) in db.execute(query, (period.start, period.stop, home))]
        held_g = generator.issued_g(terms) + sum(line.position_wh for line in lines if line.kind is Kind.ALLOWANCE)
        emitted_mg = sum(generator.emitted_mg(line.metered_wh) for line in lines if line.kind.is_reading)
        return carbon.allowance(terms, generator.intensity_g_per_kwh, Holding(held_g, emitted_mg), share)

    return [of(home) for home in homes]
