"""Clearing and planning beside ASSUME, PyMarket and EMHASS: the same inputs, in CPU time, in one run.

Each peer is installed into an environment of its own, under this one's folder. The books have 200 orders, as a
usual zone has, and 512, the most that one can hold; `against_peers.py 50 100` picks other sizes.
"""

import json
import random
import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
from planning_cases import PRICES, equipped, planning_input

from peerwatt_market.book import Fill, Order
from peerwatt_market.mechanisms import padding, uniform
from peerwatt_optimizer.home import planner
from peerwatt_optimizer.linear import LinearSolver

PEERS = {
    "assume": ["assume-framework==0.6.0"],
    "pymarket": ["pymarket==0.7.6", "pandas<3"],
    "emhass": ["emhass==0.18.7"],
}
_SIZES = [200, 512]
_CLEARINGS = 200


def peer(name: str, given: object) -> Any:
    """Runs a peer's script on `given`, and returns its answer. Its environment is installed on first use."""
    home = Path(sys.prefix) / "peers" / name
    if not (home / ".installed").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([home / "bin/pip", "install", "-q", *PEERS[name]], check=True)
        (home / ".installed").touch()
    command: list[str | Path] = [
        home / "bin/python",
        "-W",
        "ignore",
        Path(__file__).resolve().parent / "peers" / f"run_{name}.py",
    ]
    # In its own folder, as some peers leave a log behind.
    done = subprocess.run(command, input=json.dumps(given), stdout=subprocess.PIPE, text=True, check=True, cwd=home)
    return json.loads(done.stdout.splitlines()[-1])


def report(what: str, ours: float, name: str, theirs: float) -> None:
    """Prints our time beside a peer's. Both are given in seconds."""
    print(f"{what}: {ours * 1000:.2f} ms against {theirs * 1000:,.2f} ms for {name}, 1 to {theirs / ours:,.1f}.")


def clearing(orders: int, mechanism: str, clear: Callable[[list[Order]], dict[int, Fill]], name: str) -> None:
    """Times one random book under `clear` and under a peer, and exits if they trade different volumes."""
    draw = random.Random(1)
    # Bids are odd and offers even: PyMarket finds no crossing where a bid and an offer meet at one price.
    signs = [draw.choice((-1, 1)) for _ in range(orders)]
    given = [(sign * draw.randint(300, 11_300), draw.randrange(41_000 + (sign > 0), 130_000, 2)) for sign in signs]
    book = [Order(seat, *order) for seat, order in enumerate(given)]
    # A peer takes seconds, in which a shared machine's speed changes. So ours is a mean from before and after it.
    timer = timeit.Timer(lambda: clear(book), "import gc; gc.enable()", time.process_time)
    before, theirs, after = timer.timeit(_CLEARINGS), peer(name, given), timer.timeit(_CLEARINGS)
    ours = (before + after) / (2 * _CLEARINGS)
    volume_wh = sum(fill.energy_wh for fill in clear(book).values() if fill.energy_wh > 0)
    # A truthful auction gives up about one order at the margin, and the two do not give up the same one.
    allowed_wh = 0 if mechanism == "uniform" else max(abs(wh) for wh, _ in given)
    if abs(theirs["wh"] - volume_wh) > max(allowed_wh, 0.01 * volume_wh):
        sys.exit(f"{name} traded {theirs['wh']} Wh and Peerwatt {volume_wh}, so they did not do the same work")
    report(f"{orders:,} orders, {mechanism}", ours, name, theirs["seconds"])


def planning() -> None:
    """One home with a battery and a heat pump, for one load after another.

    The two solve different programs, with other limits on the battery, and their plans' costs are not compared.
    """
    equipment, solver, times = equipped(1), LinearSolver(), []
    inputs = [planning_input(home, equipment) for home in range(1, 21)]
    for each in inputs:
        began = time.process_time()
        planner.plan(each, PRICES, solver=solver)
        times.append(time.process_time() - began)
    prices = {"retail": PRICES.retail.tolist(), "export": PRICES.export.tolist()}
    days = [
        prices
        | {"load_w": (2 * each.load_wh).tolist(), "solar_w": (2 * each.solar_wh).tolist()}
        | {"outdoor_temperature_forecast": each.outdoor_c.tolist()}
        for each in inputs
    ]
    theirs = peer("emhass", msgspec.to_builtins(equipment) | {"days": days})
    report("Planning one home, not like for like", statistics.median(times[1:]), "emhass", theirs["seconds"])


def main() -> None:
    """Compares clearing at each size of book on the command line, and then planning."""
    for orders in [int(size) for size in sys.argv[1:]] or _SIZES:
        clearing(orders, "uniform", lambda book: uniform.clear(book, 0), "assume")
        clearing(orders, "d-cpa", lambda book: padding.demand_padded(book, 0).fills, "pymarket")
    planning()


if __name__ == "__main__":
    main()
