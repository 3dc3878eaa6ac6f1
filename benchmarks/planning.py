"""Times the planner against its targets, on generated homes."""

import resource
import time

import cvxpy as cp
from msgspec.structs import replace
from planning_cases import PRICES, central_cost, equipped, in_cvxpy, planning_input

from peerwatt_market.home import OnOff
from peerwatt_optimizer.home import planner
from peerwatt_optimizer.home.model import HomeModel
from peerwatt_optimizer.linear import LinearSolver
from peerwatt_optimizer.zone import community


def verdict(met: bool) -> str:
    """The word for a target that is met or missed."""
    return "met" if met else "MISSED"


def thousand_homes() -> None:
    """Prints the time and memory that it takes to coordinate 1,000 homes."""
    inputs = [planning_input(home, equipped(home)) for home in range(1, 1001)]
    began, cpu = time.perf_counter(), time.process_time()
    community.plan(inputs, PRICES)
    seconds, megabytes = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"1,000 homes coordinated as one zone: {seconds:.1f} s, with {time.process_time() - cpu:.1f} s of CPU, "
        f"and {megabytes:.0f} MB. "
        f"Target: 60 s and 1 GB, {verdict(seconds < 60 and megabytes < 1000)}."
    )


def one_home() -> None:
    """Prints the time and cost of one home's plan, against a new cvxpy problem."""
    inputs = [planning_input(home, equipped(home)) for home in range(1, 101)]
    began, solver = time.process_time(), LinearSolver()
    schedules = [planner.plan(each, PRICES, solver=solver) for each in inputs]
    ours, began, costs = time.process_time() - began, time.process_time(), []
    for each in inputs:
        model = HomeModel(each, PRICES)
        model.set_prices(PRICES.retail, PRICES.export)
        _, cost, constraints = in_cvxpy(model.program)
        costs.append(cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.SCS))
    theirs = time.process_time() - began
    apart = max(abs(community.cost([s], PRICES) / cost - 1) for s, cost in zip(schedules, costs, strict=True))
    print(
        f"One home: {ours * 10:.2f} ms against {theirs * 10:.0f} ms for a new cvxpy and SCS problem, "
        f"{theirs / ours:.0f} times faster, with costs at most {apart:.4%} apart. "
        f"Target: 40 times and 0.01 %, {verdict(theirs >= 40 * ours and apart <= 1e-4)}."
    )


def on_off() -> None:
    """Prints the time and the gap of plans for on/off heat pumps."""
    seconds, gaps = [], []
    for home in range(1, 21):
        equipment = equipped(home)
        pump = equipment.heat_pump and replace(equipment.heat_pump, on_off=OnOff(60, 30))
        given, began = planning_input(home, replace(equipment, heat_pump=pump)), time.perf_counter()
        gaps.append(planner.plan(given, PRICES).gap)
        seconds.append(time.perf_counter() - began)
    print(
        f"On/off heat pump, 20 homes: at most {max(seconds):.2f} s; {sum(gap <= 0.02 for gap in gaps)} within 2 %, "
        f"median gap {sorted(gaps)[10]:.1%}, largest {max(gaps):.1%}. "
        f"Target: 1 s, and 2 % or a stated gap, {verdict(max(seconds) < 1)}."
    )


def hundred_homes() -> None:
    """Prints how far 100 homes' plans cost more than one central optimisation."""
    inputs = [planning_input(home, equipped(home)) for home in range(1, 101)]
    lowest = central_cost(inputs, PRICES)
    above = community.cost(community.plan(inputs, PRICES), PRICES) / lowest - 1
    alone = community.cost([planner.plan(each, PRICES) for each in inputs], PRICES) / lowest - 1
    print(
        f"100 homes coordinated: {above:.2%} above one central optimisation; planned alone, {alone:.2%}. "
        f"Target: 1 %, {verdict(above <= 0.01)}."
    )


def main() -> None:
    """Runs each measurement in turn."""
    thousand_homes()  # First, so that the peak memory is its own.
    one_home()
    on_off()
    hundred_homes()


if __name__ == "__main__":
    main()
