"""Today's commands, routes and Python names offer all that a release's did, and need no more."""

import argparse
from pathlib import Path

import pytest

from peerwatt_cli.main import build_parser
from tests.released import surface
from tests.released.stored import RELEASES, lost

INTERFACE = Path(__file__).parents[2] / "docs/interface.md"
# These two make a new community each time, and a new community gets the rule that false orders cannot exploit.
NEW_DEFAULTS = {
    "v1": [
        f"peerwatt {command} no longer offers --adjustment by default pooled" for command in ("community trial", "demo")
    ]
}
each_release = pytest.mark.parametrize("release", RELEASES, ids=str)


def test_there_is_a_release_to_compare_with():
    assert RELEASES


@each_release
def test_commands_keep_their_arguments_choices_and_defaults(release):
    broken = surface.broken(release.read("surface")["commands"], surface.of_commands(build_parser()))
    assert sorted(broken) == NEW_DEFAULTS.get(str(release), [])


@each_release
def test_python_names_keep_their_signatures(release):
    assert surface.broken(release.read("surface")["python"], surface.of_python(INTERFACE.read_text())) == []


def test_a_lost_option_a_new_default_and_a_new_demand_are_breaks():
    then, now = argparse.ArgumentParser("run"), argparse.ArgumentParser("run")
    then.add_argument("--days", default=1)
    then.add_argument("--seed")
    now.add_argument("--days", default=2)
    now.add_argument("--key", required=True)
    now.add_argument("--harmless")
    assert surface.broken(surface.of_commands(then), surface.of_commands(now)) == [
        "run no longer offers --days by default 1",
        "run no longer offers --seed",
        "run no longer offers --seed with 1 values",
        "run now needs --key",
    ]


def test_json_may_grow_but_not_change_or_shrink():
    then = {"cost": 1, "lines": [{"kwh": 2}, {"kwh": 3}]}
    assert lost(then, {"cost": 1, "lines": [{"kwh": 2, "new": 0}, {"kwh": 3}, {}], "more": 4}) == []
    assert lost(then, {"cost": 5, "lines": [{}]}) == [
        "/cost was 1, and is 5",
        "/lines/0/kwh is gone",
        "/lines/1 is gone",
    ]
