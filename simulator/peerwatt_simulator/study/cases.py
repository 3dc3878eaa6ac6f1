"""The cases that a study compares, and running them all."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from peerwatt_market.terms import Terms
from peerwatt_simulator.study import workers
from peerwatt_simulator.study.inputs import RetailerInputs
from peerwatt_simulator.study.run import Case, CaseRecord
from peerwatt_simulator.study.scenario import Scenario

GRID_ONLY = Case("grid only", solar=False, batteries=False, planned=False)
SOLAR = Case("solar", batteries=False, planned=False)
UNPLANNED = Case("solar and batteries, unplanned", planned=False)
NO_TRADING = Case("planned, no trading")
FORESIGHT = "perfect foresight"

_WORTH_PROCESSES = 2000  # Home-days in all cases together.


def for_scenario(scenario: Scenario) -> list[Case]:
    """The cases to compare: four that each add one thing to the one before, the markets, and perfect foresight."""
    without_market = [GRID_ONLY, SOLAR, UNPLANNED, NO_TRADING]
    uses_of_name = Counter([FORESIGHT, *(case.name for case in without_market)])
    markets = []
    for terms in scenario.markets:
        name = terms.name or f"{terms.mechanism}, {terms.adjustment}"
        uses_of_name[name] += 1
        markets.append(Case(name if uses_of_name[name] == 1 else f"{name} ({uses_of_name[name]})", terms))
    ideal = Terms(network=scenario.markets[0].network, carbon=scenario.markets[0].carbon) if markets else None
    return [*without_market, *markets, Case(FORESIGHT, ideal, foresight=True)]


def headline(cases: list[Case]) -> Case:
    """The case that the savings are reported for: the first market, or without one, the planned homes."""
    return next((case for case in cases if case.terms and not case.foresight), NO_TRADING)


def run(retailers: list[RetailerInputs], progress: Callable[[str], None]) -> dict[Case, list[CaseRecord]]:
    """Simulates every case, on every core if the study is large. Returns each case's records, by retailer."""
    scenario = retailers[0].scenario
    cases = for_scenario(scenario)
    homes = sum(len(inputs.households) for inputs in retailers)
    all_days = len(cases) * len(retailers) * scenario.days

    def report(days_done: int) -> None:
        progress(f"Simulating {len(cases)} cases: {100 * days_done // all_days} %")

    records: dict[Case, list[CaseRecord]] = {}
    worth_processes = homes * scenario.days * len(cases) >= _WORTH_PROCESSES
    with workers.in_processes(report) if worth_processes else workers.in_turn(report) as simulate_all:
        if scenario.tariff.game:
            # The prices that the game finds against the headline case hold for every other.
            first = headline(cases)
            records[first] = simulate_all([(inputs, replace(first, sets_prices=True)) for inputs in retailers])
            played = zip(retailers, records[first], strict=True)
            retailers = [replace(inputs, tariffs=record.tariffs) for inputs, record in played]
        slowest_first = sorted(
            (case for case in cases if case not in records), key=lambda case: (not case.terms, not case.planned)
        )
        done = iter(simulate_all([(inputs, case) for case in slowest_first for inputs in retailers]))
        for case in slowest_first:
            records[case] = [next(done) for _ in retailers]
    return {case: records[case] for case in cases}
