import sys
from contextlib import ExitStack

from peerwatt_chain.deploying.settings import StakeSettings
from peerwatt_market import auction
from peerwatt_market.addons import stake
from peerwatt_market.terms import Mechanism
from peerwatt_runtime.clock import FileClock
from tests.support import servers
from tests.support.commands import PEERWATT, one_message, peerwatt
from tests.support.community import DAY, SET_UP, TARIFF, book_of

HONEST, KILLED, WRONG = 1, 2, 3
STAKES = {HONEST: 50, KILLED: 30, WRONG: 20}


def test_a_day_settles_with_one_solver_killed_and_one_wrong(on_anvil, tmp_path):
    deployed = on_anvil(
        [500] * 8, mechanism=Mechanism.D_CPA, community={"stake": StakeSettings(loss_coefficients=(2.0,))}
    )
    contracts, clock = deployed.contracts, FileClock(tmp_path / "clock")
    members = {home: deployed.members[home].address for home in STAKES}
    clock.set(SET_UP)
    for home, amount in STAKES.items():
        (tmp_path / f"member-{home}.key").write_text(deployed.members[home].secret.hex())
        (tmp_path / f"{home}.toml").write_text(
            f'version = 1\nkey = "{home}.key"\ndatabase = "{home}.db"\ndeployment = "deployment.toml"\n'
            f'rpc_url = "{deployed.community.rpc_url}"\nclock_file = "clock"\n'
        )
        contracts.settlement.send(deployed.members[home], "withdraw", home, amount * 10**9)
        staked = peerwatt("solver", "stake", f"{home}.toml", amount, "--member-key", f"member-{home}.key", cwd=tmp_path)
        assert staked.returncode == 0, staked.stderr
    deployed.publish()
    signed = [
        deployed.orders(
            h, [(900 + slot, 300_000 - 9000 * h) if h <= 3 else (-1000, 100_000 + 5000 * h) for slot in range(48)]
        )
        for h in deployed.gateways
    ]
    deployed.submit(*signed)
    turns = {slot: list(STAKES)[stake.chosen([a * 10**9 for a in STAKES.values()], 1, slot)] for slot in DAY}

    def cleared():
        return {event.values["slot"] for event in contracts.events("Cleared")}

    def set_time(unix_time):
        deployed.set_time(unix_time)
        clock.set(unix_time)

    with ExitStack() as stack, (tmp_path / "wrong.log").open("w") as log:
        stack.enter_context(servers.process([PEERWATT, "solver", "run", tmp_path / f"{HONEST}.toml"]))
        killed = stack.enter_context(servers.process([PEERWATT, "solver", "run", tmp_path / f"{KILLED}.toml"]))
        wrong = [sys.executable, "-m", "tests.support.wrong_solver", tmp_path / f"{WRONG}.toml"]
        stack.enter_context(servers.process(wrong, cwd=servers.ROOT, stderr=log))
        servers.until((tmp_path / f"{KILLED}.db").exists)
        killed.kill()
        set_time(deployed.deployment.gate(DAY.start))
        servers.until(lambda: "mined with status 0" in (tmp_path / "wrong.log").read_text())
        assert servers.until(cleared) == {slot for slot in DAY if turns[slot] == HONEST}
        set_time(deployed.deployment.gate(DAY.start) + 15 * 60)
        servers.until(lambda: cleared() == set(DAY))

    surplus = earned = compensated = 0
    # However many turns it misses, a stake is slashed once for each gate.
    left = {home: amount * 10**7 * (100 if home == HONEST else 99) for home, amount in STAKES.items()}
    for slot in DAY:
        positions = auction.clear(deployed.deployment.terms, book_of(signed, slot), TARIFF, slot).positions
        metered_wh = [800] * 3 + [-700] * 5
        deployed.settle(slot, positions, metered_wh)
        reward, compensation = stake.reward(
            stake.as_delivered(positions, metered_wh, slot), 2 * 10**6, 100, STAKES[HONEST] * 10**9
        )
        surplus += sum(position.payment for position in positions)
        earned, compensated = earned + reward - compensation, compensated + compensation
    assert min(surplus, earned, compensated) > 0
    assert {home: contracts.staking.read("stakeOf", member) for home, member in members.items()} == left
    assert [contracts.credit.read("balanceOf", member) for member in members.values()] == [earned * 10**9, 0, 0]
    assert contracts.credit.read("balanceOf", deployed.network_operator.address) == compensated * 10**9
    assert [contracts.settlement.read("funds", member) for member in members.values()] == [surplus, 0, 0]

    unstake = "solver", "unstake", f"{KILLED}.toml", "--member-key", f"member-{KILLED}.key"
    assert "can be taken from 2026-04-22" in peerwatt(*unstake, cwd=tmp_path).stdout
    assert "is locked until" in one_message(*unstake, cwd=tmp_path)
    deployed.set_time(SET_UP + 9 * 86_400)
    peerwatt(*unstake, cwd=tmp_path)
    assert contracts.credit.read("balanceOf", members[KILLED]) == left[KILLED] * 10**9
