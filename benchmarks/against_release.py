"""CPU time of the demo and of a day of many homes: this tree's against the release's, in one run.

The release comes from git's history, and runs on this environment's dependencies. A time covers set-up and every
process that the work starts. For the day, that is the stand-in gateways, the aggregator, Mosquitto and anvil.
"""

import argparse
import compileall
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "0392841"
TARGET = 1.10


def check_out(commit: str, folder: Path) -> None:
    """Writes a commit's files into `folder`, and lends them this tree's anvil."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=False)
    if archive.returncode:
        sys.exit(f"cannot read {commit} from git; a shallow clone needs `git fetch --unshallow`")
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    (folder / "contracts/node_modules").symlink_to(ROOT / "contracts/node_modules")


def python(tree: Path, arguments: list[str]) -> str:
    """Runs Python with a tree's packages ahead of the installed ones, and returns what it printed."""
    path = os.pathsep.join(str(package.parent) for package in tree.glob("*/peerwatt_*"))
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=tree / "benchmarks",
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        sys.exit(f"{' '.join(arguments)} failed in {tree}:\n{done.stderr}")
    return done.stdout


def prepare(tree: Path) -> None:
    """Compiles a tree's bytecode, so that no run pays for that, and makes sure that its own code is what runs."""
    for folder in (*tree.glob("*/peerwatt_*"), tree / "benchmarks", tree / "tests/support"):
        compileall.compile_dir(folder, quiet=1)
    found = python(tree, ["-c", "import peerwatt_cli; print(peerwatt_cli.__file__)"]).strip()
    if not Path(found).is_relative_to(tree):
        sys.exit(f"{found} would run in place of the code in {tree}")


def cpu_seconds(tree: Path, arguments: list[str]) -> float:
    """User and system time of one run, with that of the processes which it starts and waits for."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    python(tree, arguments)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def compare(what: str, arguments: list[str], release: Path, rounds: int) -> None:
    """Prints the median ratio of today's time to the release's, and its range."""
    times: dict[Path, list[float]] = {release: [], ROOT: []}
    for number in range(rounds):
        # They take turns to go first, so that a drift in the machine's speed favours neither.
        for tree in (ROOT, release) if number % 2 else (release, ROOT):
            print(f"{what}: round {number + 1} of {rounds}, {'today' if tree == ROOT else 'release'}", file=sys.stderr)
            times[tree].append(cpu_seconds(tree, arguments))
    ratios = [today / released for today, released in zip(times[ROOT], times[release], strict=True)]
    ratio = statistics.median(ratios)
    print(
        f"{what}: {statistics.median(times[ROOT]):.1f} s of CPU against the release's "
        f"{statistics.median(times[release]):.1f} s, {ratio:.2f} times ({min(ratios):.2f} to {max(ratios):.2f}). "
        f"Target: at most {TARGET:.2f}, {'met' if ratio <= TARGET else 'MISSED'}.",
        flush=True,
    )


def main() -> None:
    """Checks out the release, and compares the CPU time of the demo and of a large day."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=RELEASE, metavar="COMMIT", help=f"(default: {RELEASE})")
    parser.add_argument("--demo-homes", type=int, default=12, metavar="N", help="(default: 12)")
    parser.add_argument("--day-homes", type=int, default=1000, metavar="N", help="(default: 1000)")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="runs of each side (default: 3)")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        release = Path(folder).resolve()
        check_out(given.release, release)
        prepare(release)
        prepare(ROOT)
        demo = ["-m", "peerwatt_cli", "demo", "--homes", str(given.demo_homes), "--json"]
        compare(f"The demo of {given.demo_homes} homes", demo, release, given.rounds)
        day = ["-c", f"import scale; scale.day({given.day_homes}, 1)"]
        compare(f"A day of {given.day_homes:,} homes", day, release, given.rounds)


if __name__ == "__main__":
    main()
