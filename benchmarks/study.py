"""Times studies of a year as a user runs them. It needs the London data that examples/london-year.toml names.

Homes with nothing to plan are timed against the release in the same run, and their results must be the same.
"""

import argparse
import json
import os
import resource
import time
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from against_release import RELEASE, ROOT, check_out, prepare, python

LONDON = ROOT / "examples" / "london-year.toml"
LONDON_SECONDS = 300
TIMES_FASTER = 5
HUNDRED_HOMES_SECONDS = 60
SCENARIO = """\
version = 1
name = "Nothing to plan"
first_day = 2013-01-01
days = 365
tariff.periods = [{{ start = "00:00", retail = 0.30, export = 0.08 }}]
meters = {{ path = "meters", timezone = "UTC" }}
homes = [{groups}]
"""


class Run(NamedTuple):
    """A study's JSON, the time that it took, and that of all its processes together."""

    result: dict[str, Any]
    seconds: float
    cpu_seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU)"


def study(tree: Path, scenario: Path) -> Run:
    """Runs a tree's `peerwatt study`."""
    with TemporaryDirectory() as out:
        before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        printed = python(tree, ["-m", "peerwatt_cli", "study", str(scenario), "--out", out, "--json"])
        seconds, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    return Run(json.loads(printed), seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def street(folder: Path, homes: int, roofs: int) -> Path:
    """Writes a scenario of London homes, some with solar. Each meter serves as often as it takes."""
    london = LONDON.parent / tomllib.loads(LONDON.read_text())["meters"]["path"]
    whole_years = sorted(london.resolve().glob("*.csv"), key=lambda path: -path.stat().st_size)[:20]
    (folder / "meters").mkdir(parents=True)
    for home in range(homes):
        (folder / f"meters/home {home + 1}.csv").symlink_to(whole_years[home % len(whole_years)])
    groups = [f"{{ count = {roofs}, equipment.solar_wp = 4000 }}"] * bool(roofs) + [f"{{ count = {homes - roofs} }}"]
    (folder / "street.toml").write_text(SCENARIO.format(groups=", ".join(groups)))
    return folder / "street.toml"


def same_results(today: dict[str, Any], released: dict[str, Any]) -> bool:
    """Whether every figure that the release gave for a case or a home is today's, to its last place."""
    return all(
        {key: ours[key] for key in theirs} == theirs
        for part in ("cases", "by_home")
        for ours, theirs in zip(today[part], released[part], strict=True)
    )


def verdict(met: bool) -> str:
    """For a line that states a target."""
    return "met" if met else "MISSED"


def against_release(folder: Path) -> None:
    """Twenty homes as they are, and with eight roofs, so that they trade by day."""
    release = folder / "release"
    release.mkdir()
    check_out(RELEASE, release)
    prepare(release)
    for roofs in (0, 8):
        scenario = street(folder / f"{roofs} roofs", 20, roofs)
        released, today = study(release, scenario), study(ROOT, scenario)
        same = same_results(today.result, released.result)
        faster, less_cpu = released.seconds / today.seconds, released.cpu_seconds / today.cpu_seconds
        print(
            f"20 homes, {roofs} with solar: {today} against the release's {released}, so {faster:.1f} times faster "
            f"({less_cpu:.1f} in CPU), with {'the same' if same else 'OTHER'} results. "
            f"Target: {TIMES_FASTER} times, {verdict(same and faster >= TIMES_FASTER)}.",
            flush=True,
        )


def growth(folder: Path) -> None:
    """More and more homes, two fifths of them with solar."""
    for homes in (25, 50, 100):
        run = study(ROOT, street(folder / f"{homes} homes", homes, 2 * homes // 5))
        print(f"{homes} homes: {run}, or {run.cpu_seconds / homes:.2f} s of CPU a home.", flush=True)
    print(f"Target: 100 homes in {HUNDRED_HOMES_SECONDS} s, {verdict(run.seconds < HUNDRED_HOMES_SECONDS)}.")


def london(_: Path) -> None:
    """Twenty homes whose batteries and heat pumps are planned."""
    run = study(ROOT, LONDON)
    for case in run.result["cases"]:
        print(f"{case['case']}: {case['cost']:,.2f}")
    print("Saved by " + ", ".join(f"{part} {amount:,.2f}" for part, amount in run.result["savings"].items()))
    print(f"The year in London: {run}. Target: {LONDON_SECONDS} s, {verdict(run.seconds < LONDON_SECONDS)}.")


def main() -> None:
    """Runs the parts that the command line names, or all."""
    parts = {"release": against_release, "growth": growth, "london": london}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append", help="a part to run (default: all)")
    chosen = parser.parse_args().only or parts
    prepare(ROOT)
    print(f"On {os.cpu_count()} cores:")
    with TemporaryDirectory() as folder:
        for part in chosen:
            parts[part](Path(folder).resolve())


if __name__ == "__main__":
    main()
