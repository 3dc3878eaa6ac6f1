"""Which faults strike when. It depends on the seed alone."""

import random
from itertools import cycle
from typing import NamedTuple

TICK = 900  # The clock moves by this many seconds at a time.
HOMES = 1, 2, 3
GATEWAYS = tuple(f"gateway-{home}" for home in HOMES)
# Glitches after which nobody can know what flowed. They strike only this home, so the others' totals can be checked.
UNCOUNTED_HOME, LOSSY_GLITCHES = 2, ("leap", "reset", "exchange")
GLITCHES = "zero", "step-back", "dip", "unavailable", "silent", "late", "split", "corrupt"

_CLIENTS = *GATEWAYS, "aggregator"
_KINDS = [
    ("kill", GATEWAYS),
    ("kill", ["aggregator"]),
    ("kill", ["broker"]),
    ("kill", ["node"]),
    ("cut broker link", _CLIENTS),
    ("cut chain link", _CLIENTS),
    ("duplicate", _CLIENTS),
    ("reorder", _CLIENTS),
    ("drop", _CLIENTS),
    ("skew", GATEWAYS),
    ("skew", ["aggregator", "node"]),
    ("glitch", GATEWAYS),
    ("glitch", GATEWAYS),
]
_PAST_DEADLINE = 8 * 3600


class Fault(NamedTuple):
    start: int
    stop: int
    kind: str
    target: str
    detail: int | str | None = None  # The seconds of a skew, or a glitch's name.


def draw(seed, count, span, gates):
    """`count` faults within `span`. The kinds take turns, so that a short run has each.

    One in twenty falls in the hour before one of the `gates`, when orders are under way. Two outlast the deadline:
    a gateway is dead, which makes its readings late, and one is cut off from the broker, and must go to the chain.
    """
    rng = random.Random(seed)
    first, second = rng.sample(GATEWAYS, 2)
    third = len(span) // TICK // 3 * TICK
    faults = [
        Fault(start, start + _PAST_DEADLINE, kind, target)
        for start, kind, target in (
            (span.start + third, "kill", first),
            (span.start + 2 * third, "cut broker link", second),
        )
    ]
    for number, (kind, targets) in zip(range(count - len(faults)), cycle(rng.sample(_KINDS, len(_KINDS)))):
        target, detail = rng.choice(targets), None
        start = (
            rng.randrange(span.start, span.stop, TICK) if number % 20 else rng.choice(gates) - rng.randint(1, 4) * TICK
        )
        if kind == "skew":
            detail = rng.choice((-1, 1)) * rng.choice((20, 90, 400, 2400))
        elif kind == "glitch":
            detail = rng.choice(GLITCHES + LOSSY_GLITCHES * (target == f"gateway-{UNCOUNTED_HOME}"))
        ticks = rng.randint(1, 3) if kind.startswith(("kill", "cut")) else rng.randint(2, 12)
        faults.append(Fault(start, min(start + ticks * TICK, span.stop), kind, target, detail))
    return sorted(faults, key=lambda fault: fault.start)
