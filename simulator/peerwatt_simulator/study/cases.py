"""The cases that a study compares, and running them all."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from peerwatt_market.terms import Terms
from peerwatt_simulator.study import workers
from peerwatt_simulator.study.inputs import HomeInputs, RetailerInputs
from peerwatt_simulator.study.passive import is_passive
from peerwatt_simulator.study.run import Case, CaseRecord, simulate
from peerwatt_simulator.study.scenario import Scenario

GRID_ONLY = Case("grid only", solar=False, batteries=False, planned=False)
SOLAR = Case("solar", batteries=False, planned=False)
UNPLANNED = Case("solar and batteries, unplanned", planned=False)
NO_TRADING = Case("planned, no trading")
FORESIGHT = "perfect foresight"

_WORTH_PROCESSES = 200  # Planned home-days.
_PASSIVE_WORK = 0.05  # That of a home with nothing to steer in a market, against one that is planned.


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
    """Simulates every case, on every core if the study is large. Returns each case's records, by retailer.

    Cases that cannot differ for these homes are simulated once, and share their records.
    """
    scenario = retailers[0].scenario
    households = [home for inputs in retailers for home in inputs.households]
    cases = for_scenario(scenario)
    to_run = {case: _essence(case, households) for case in cases}

    def simulate_all(batch: list[Case], retailers: list[RetailerInputs], stage: str) -> dict[Case, list[CaseRecord]]:
        jobs = [partial(simulate, inputs, case) for case in batch for inputs in retailers]

        def report(days_done: int) -> None:
            progress(f"{stage}: {100 * days_done // (len(jobs) * scenario.days)} %")

        work = [_work(inputs, case) for case in batch for inputs in retailers]
        worth_processes = sum(work) - max(work) >= _WORTH_PROCESSES  # The longest job takes its time either way.
        done = iter(workers.run_jobs(jobs, report, worth_processes=worth_processes))
        return {case: [next(done) for _ in retailers] for case in batch}

    records: dict[Case, list[CaseRecord]] = {}
    if scenario.tariff.game:
        # The prices that the game finds against the headline case hold for every other.
        game = to_run[headline(cases)] = replace(headline(cases), sets_prices=True)
        records = simulate_all([game], retailers, "Finding the retailers' prices")
        played = zip(retailers, records[game], strict=True)
        retailers = [replace(inputs, tariffs=record.tariffs) for inputs, record in played]
    left = [case for case in dict.fromkeys(to_run.values()) if case not in records]
    slowest_first = sorted(left, key=lambda case: (not case.terms, not case.planned))
    records |= simulate_all(slowest_first, retailers, f"Simulating {len(cases)} cases")
    return {case: records[to_run[case]] for case in cases}


def _work(inputs: RetailerInputs, case: Case) -> float:
    """Roughly how long a case takes, in planned home-days."""
    passive_work = _PASSIVE_WORK if case.terms else 0
    return inputs.scenario.days * sum(passive_work if is_passive(home.equipment) else 1 for home in inputs.households)


def _can_export(home: HomeInputs) -> bool:
    return not is_passive(home.equipment) or bool((home.solar_w > home.load_w).any())


def _essence(case: Case, households: list[HomeInputs]) -> Case:
    """The case without its name, and without what makes no difference to these homes."""
    plans_matter = any(home.equipment.controllable for home in households)
    terms = case.terms
    if terms and case.foresight and not terms.carbon and not any(map(_can_export, households)):
        terms = None  # Nobody has anything to sell, and with foresight nobody expects to.
    orders_matter = terms is not None and terms.mechanism.takes_orders
    planned = case.planned and (plans_matter or orders_matter)
    return Case(
        name="",
        terms=terms,
        solar=case.solar and any(home.solar_w.any() for home in households),
        batteries=case.batteries and any(home.equipment.battery for home in households),
        planned=planned,
        foresight=case.foresight and planned,
    )
