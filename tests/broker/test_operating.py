"""The operator's and the members' commands, beside a running aggregator."""

import os
import pty
import subprocess
from datetime import timedelta
from decimal import Decimal

import msgspec
import pytest
import tomli_w

from peerwatt_chain.deploying.deploy import deploy
from peerwatt_chain.deploying.settings import StakeSettings
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Readings
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError
from tests.broker.conftest import with_short_wait
from tests.support.commands import PEERWATT, one_message, peerwatt, peerwatt_json
from tests.support.community import CALENDAR, DAY, FIRST_DAY, SET_UP

SLOT = DAY.start


@pytest.fixture
def run(stepped, tmp_path):
    """Runs a command that must succeed, in a folder with the settings and keys that it names."""
    for name, loaded in (("community", stepped.deployed.community), ("aggregator", stepped.settings)):
        table = settings.without_none({"version": 1, **msgspec.to_builtins(loaded, enc_hook=str)})
        (tmp_path / f"{name}.toml").write_text(tomli_w.dumps(table))
    (tmp_path / "member.key").write_text(stepped.deployed.members[1].secret.hex())

    def run(words, *more):
        result = peerwatt(*words.split(), *more, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        stepped.step(at=stepped.now + 5)
        return result.stdout

    return run


@with_short_wait
def test_a_held_reading_waits_for_the_operator_who_releases_or_amends_it_on_the_record(stepped, run, tmp_path):
    held = [(home, Readings([stepped.deployed.reading(home, SLOT, 9000, Quality.HELD)])) for home in (1, 2)]
    stepped.step(*held, at=CALENDAR.end(SLOT))
    stepped.report(SLOT, [None, None, 0])
    assert stepped.deployed.balances() == [10**11] * 3
    listed = peerwatt_json("operator", "held", "community.toml", "--records", "aggregator.db", cwd=tmp_path)["held"]
    assert listed == [{"home": home, "start": "2026-04-15T00:00+01:00", "kwh": 9.0} for home in (1, 2)]

    release = "operator release community.toml 1 2026-04-15T00:00 --records aggregator.db --reason display"
    run(release)
    run("operator amend community.toml 2 2026-04-15T00:00 -0.5 --records aggregator.db --reason estimate")
    assert stepped.deployed.balances() == [10**11] * 3
    stepped.pass_the_wait()
    assert "no settled reading that is held" in one_message(*release.split(), cwd=tmp_path)
    assert run("operator held community.toml --records aggregator.db") == "No reading waits for review.\n"
    statements = stepped.deployed.statements()
    assert statements[1][:2] == [
        Line(SLOT, Quality.HELD),
        Line(SLOT, kind=Kind.RELEASE, metered_wh=9000, adjustment=27 * 10**8),
    ]
    assert statements[2][1] == Line(SLOT, kind=Kind.AMENDMENT, metered_wh=-500, adjustment=-5 * 10**7)
    assert stepped.db.execute("SELECT reason FROM jobs").fetchall() == [("display",), ("estimate",)]


@with_short_wait
def test_the_grid_operators_file_amends_the_slots_that_differ_once(stepped, run, tmp_path):
    for slot in DAY[:3]:
        stepped.report(slot, [1000, 0, 0])
    rows = [
        f"2026-04-15 {start},2026-04-15 {end},{kwh}"
        for start, end, kwh in (
            ("00:00", "00:30", 1.0),
            ("00:30", "01:00", 1.2),
            ("01:00", "01:30", 1.0),
            ("01:30", "02:00", 5.0),
        )
    ]
    (tmp_path / "official.csv").write_text("\n".join(["Start,End,Import (kWh)", *rows]))
    command = "operator official community.toml 1 official.csv --records aggregator.db --reason official"
    assert "3 settled slots are in the file" in run(command)
    run(command)
    stepped.pass_the_wait()
    run(command)
    assert stepped.db.execute("SELECT job, slots FROM jobs").fetchall() == [(1, 1)]
    assert stepped.deployed.balances()[0] == 10**11 - 3200 * 300_000


@with_short_wait
def test_a_folder_of_official_exports_goes_in_as_one_job_for_the_zone(stepped, run, tmp_path):
    for slot in DAY[:2]:
        stepped.report(slot, [1000, 300, 0])
    (folder := tmp_path / "exports").mkdir()
    for name, kwh in (("1.csv", 1.2), ("Home-02.csv", 0.1), ("notes.csv", 0)):
        rows = f"2026-04-15 00:00,2026-04-15 00:30,{kwh}", f"2026-04-15 00:30,2026-04-15 01:00,{kwh}"
        (folder / name).write_text("\n".join(["Start,End,Import (kWh)", *rows]))
    command = "operator official community.toml all exports --records aggregator.db --reason April"
    assert "notes.csv is not named after a home" in one_message(*command.split(), cwd=tmp_path)
    (folder / "notes.csv").unlink()
    assert "4 settled slots are in the files; 4 differ.\nAmendment 1 takes effect on 2026-04-" in run(command)
    (job,) = peerwatt_json(*command.split(), cwd=tmp_path)["amendments"]
    assert (job["number"], job["homes"], job["readings"]) == (1, [1, 2], 4)
    stepped.pass_the_wait()
    assert stepped.deployed.balances()[:2] == [10**11 - 2400 * 300_000, 10**11 - 200 * 300_000]


@with_short_wait
def test_the_grid_operators_file_is_previewed_and_its_placeholders_are_refused(stepped, run, tmp_path):
    def export(*kwh):
        rows = [f"{CALENDAR.local(slot):%F %H:%M},{value}" for slot, value in zip(DAY, kwh, strict=False)]
        (tmp_path / "official.csv").write_text("\n".join(["Start,Import (kWh)", *rows]))

    def on_a_terminal(answer):
        ours, terminal = pty.openpty()
        os.write(ours, answer)
        status = subprocess.call([PEERWATT, *command.split()], stdin=terminal, stdout=terminal, cwd=tmp_path)
        shown = os.read(ours, 10_000).decode()
        os.close(ours)
        os.close(terminal)
        stepped.step(at=stepped.now + 5)
        return status, "Amend 1 slots? [y/N]" in shown, stepped.db.execute("SELECT slots FROM jobs").fetchall()

    for slot in DAY[:4]:
        stepped.report(slot, [1000, 0, 0])
    command = "operator official community.toml 1 official.csv --records aggregator.db --reason official"
    export(0, 0, 0, 0)
    assert "look like placeholders" in one_message(*command.split(), cwd=tmp_path)
    believed = peerwatt_json(*command.split(), "--zeros", "real", "--dry-run", cwd=tmp_path)["homes"]
    assert believed == [{"home": 1, "slots": 4, "change_kwh": -4, "change_cost": -1.2, "placeholders": 0}]
    export(1, 1.5, 0, 0)
    preview = " ".join(run(command, "--dry-run").split())
    assert "Home 1 1 1.000 1.500 +0.500 +0.15" in preview
    assert "Refused: the zeros for 2 settled slots of home 1, from 2026-04-15 01:00" in preview
    assert on_a_terminal(b"n\n") == (1, True, [])
    assert on_a_terminal(b"y\n") == (0, True, [(1,)])
    stepped.pass_the_wait()
    assert stepped.deployed.balances()[0] == 10**11 - 4500 * 300_000


def test_an_audit_is_clean_until_the_records_are_changed_and_a_lost_database_comes_back(stepped, run, tmp_path):
    for slot in DAY[:3]:
        stepped.report(slot, [-1500, 1800, 300])
    assert run("audit aggregator.toml").endswith(": no difference.\n")
    before = stepped.db.execute("SELECT * FROM lines").fetchall()
    with stepped.db:
        stepped.db.execute("UPDATE lines SET word = ? WHERE home = 2 AND number = 1", (Line(SLOT + 1).pack(),))
        stepped.db.execute("DELETE FROM lines WHERE home = 3 AND number = 2")
        stepped.db.execute("UPDATE readings SET energy_wh = 1 WHERE home = 1 AND slot = ?", (SLOT,))
        stepped.db.execute("UPDATE homes SET funds = 0 WHERE home = 1")
    result = peerwatt("audit", "aggregator.toml", cwd=tmp_path)
    assert result.returncode == 1
    found = [line.partition(":")[0] for line in result.stdout.splitlines()[:-1]]
    assert found == ["home 1", "home 2, line 1", "home 3, line 2", f"home 1, slot {SLOT}"]

    stepped.files.close()
    stepped.settings.database.unlink()
    stepped.restart()
    assert stepped.db.execute("SELECT * FROM lines").fetchall() == before
    stepped.report(DAY[3], [1, 1, 1])
    assert run("audit aggregator.toml").startswith("12 lines of 3 homes")


def test_a_pause_delays_settlement_and_no_withdrawal(stepped, run):
    wallet = f"deployment.toml --rpc-url {stepped.deployed.community.rpc_url} --key member.key"
    run("operator pause community.toml")
    stepped.report(SLOT, [1000, 0, 0])
    assert "paused until" in stepped.aggregator.problems.current()["settlement of zone 1"]
    run(f"account withdraw {wallet} 60 --home 1")
    run(f"account deposit {wallet} 10.5 --home 1")
    run("operator resume community.toml")
    assert stepped.deployed.balances()[0] == 50_200_000_000


def test_keys_and_control_change_hands_by_command(stepped, run, tmp_path):
    new = Key().address
    run("operator revoke community.toml 2")
    run(f"operator replace-key community.toml 3 {new}")
    assert list(stepped.notices(3)) == ["key-request"]
    stepped.deployed.contracts.registry.send(stepped.deployed.members[3], "replaceGateway", 3, new)
    stepped.step(at=stepped.now + 5)
    assert stepped.notices(3) == {}
    assert stepped.db.execute("SELECT gateway FROM homes WHERE home > 1").fetchall() == [(None,), (new,)]
    run(f"operator hand-over community.toml {stepped.deployed.members[1].address}")
    run("operator take-over community.toml --key member.key")
    assert "does not own the contract" in one_message("operator", "pause", "community.toml", cwd=tmp_path)


def test_a_community_moves_to_new_contracts_with_its_balances(stepped, run, tmp_path):
    stepped.report(SLOT, [-1500, 1800, 300])
    old, balances = stepped.deployed.community, stepped.deployed.balances()
    homes = [msgspec.structs.replace(home, deposit=Decimal(0)) for home in old.homes]
    new = msgspec.structs.replace(old, deployment=tmp_path / "new.toml", predecessor=old.deployment, homes=homes)
    with pytest.raises(PeerwattError, match="14 days' notice"):
        deploy(new, stepped.now, lambda _: None)
    market = msgspec.structs.replace(old.market, first_day=FIRST_DAY + timedelta(15), slot_minutes=15)
    successor = deploy(msgspec.structs.replace(new, market=market), stepped.now, lambda _: None)

    move = f"account move deployment.toml --rpc-url {old.rpc_url} --key arbiter.key --all"
    (tmp_path / "arbiter.key").write_text(stepped.deployed.arbiter.secret.hex())
    assert "cannot be moved yet" in one_message(*move.split(), cwd=tmp_path)
    stepped.deployed.set_time(SET_UP + 15 * 86_400)
    assert peerwatt(*move.split(), cwd=tmp_path).stdout.startswith("Moved the balances of 3 homes")
    assert [successor.account(home).balance for home in (1, 2, 3)] == balances
    assert stepped.deployed.balances() == [0, 0, 0]


@pytest.mark.parametrize("stepped", [{"community": {"stake": StakeSettings()}}], indirect=True)
def test_credit_is_issued_to_members_only(stepped, run, tmp_path):
    member = stepped.deployed.members[1].address
    run(f"operator issue community.toml {member} 12.5")
    assert stepped.deployed.contracts.credit.read("balanceOf", member) == 125 * 10**17
    assert "not a member" in one_message("operator", "issue", "community.toml", Key().address, 1, cwd=tmp_path)
