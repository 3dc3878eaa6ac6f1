"""`peerwatt community`, from a list of members to gateways on the chain."""

import re
import stat
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from peerwatt_chain import deployment
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.node import server
from peerwatt_files.members import ListedMember
from peerwatt_fleet import enrolment, founding, inventory
from peerwatt_fleet.folder import CommunityFolder
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_runtime import keyfile
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.ports import free_ports
from peerwatt_runtime.settings import Endpoint
from tests.deploy.certificates import new_key, request_text
from tests.support.commands import one_message, peerwatt_json
from tests.support.console import Console

SITE = founding.ServerPlan("energy.example.org", "Europe/Berlin")
OPTIONS = "--server", SITE.server, "--timezone", SITE.timezone


def snapshot(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_a_list_of_members_becomes_settings_an_authority_and_an_inventory(tmp_path):
    own, booted = Key().address, tmp_path / "booted"
    rows = f'Name;Zone;Address;Deposit;Host\nA;1;{own};12,50;pi-a\n"Zoë {{{{ x }}}}: #1";2;;;\n'
    (tmp_path / "members.csv").write_text(rows, "utf-16")
    assert peerwatt_json("community", "create", booted, tmp_path / "members.csv", *OPTIONS) == {"homes": [1, 2]}
    made = keyfile.read(booted / "keys/member-2.key").address
    homes = [(home.member.lower(), home.zone, home.deposit) for home in CommunityFolder(booted).community.homes]
    assert homes == [(own, 1, Decimal("12.5")), (made, 2, 0)]
    assert [member.name for member in inventory.known_members(booted)] == ["A", "Zoë {{ x }}: #1"]
    assert 'gateway_member: !unsafe "Zoë' in (booted / "inventory/homes/home-2.yml").read_text()
    assert "Zoë" not in (booted / "community.toml").read_text()
    private = booted / "community.toml", booted / "inventory/group_vars/all/vault.yml", *booted.rglob("*.key")
    assert {stat.S_IMODE(path.stat().st_mode) for path in private} == {0o600}

    assert peerwatt_json("community", "status", booted)["homes"][1] == {
        "home": 2,
        "gateway": None,
        "certificate_ends": None,
        "last_day": None,
    }
    assert "no registered gateway" in one_message(
        "community", "certify", booted, 2, "/dev/stdin", input=request_text(new_key())
    )
    assert "not an empty folder" in one_message("community", "create", booted, tmp_path / "members.csv", *OPTIONS)
    assert "not a community's folder" in one_message("community", "status", tmp_path)


@pytest.mark.parametrize(
    ("member", "site", "cause"),
    [
        (ListedMember("A", meter="192.168.1.20"), SITE, "A: '192.168.1.20' is not a Modbus link"),
        (ListedMember("A", profile="sdm"), SITE, "A: there is no profile"),
        (ListedMember("A\x1b[0m"), SITE, "control characters"),
        (ListedMember("A", zone=2), SITE, "^zone 1 has 0 homes"),
        (ListedMember("A"), founding.ServerPlan("https://example.org", "UTC"), "not a host name"),
        (ListedMember("A"), founding.ServerPlan("example.org", "Mars"), "Mars"),
    ],
)
def test_a_bad_list_leaves_nothing_behind(tmp_path, member, site, cause):
    with pytest.raises(PeerwattError, match=cause):
        founding.create(tmp_path / "booted", [member], site)
    assert not any(tmp_path.iterdir())


def test_adding_takes_only_new_names_and_a_refusal_changes_nothing(tmp_path):
    members = [ListedMember("A", host="pi-a"), ListedMember("B")]
    founding.create(tmp_path, members[:1], SITE)
    assert founding.add(CommunityFolder(tmp_path), members) == [2]
    before = snapshot(tmp_path)
    assert founding.add(CommunityFolder(tmp_path), members) == []
    for member, cause in (
        (ListedMember("C", host="PI-A"), "that of home-1"),
        (ListedMember("C", zone=3), "zone 2 has 0"),
    ):
        with pytest.raises(PeerwattError, match=cause):
            founding.add(CommunityFolder(tmp_path), [member])
    assert snapshot(tmp_path) == before


@contextmanager
def on_a_node(booted):
    listen, settings = Endpoint(port=free_ports(1)[0]), booted / "community.toml"
    settings.write_text(re.sub("rpc_url = .*", f'rpc_url = "http://{listen}"  # Ours.', settings.read_text()))
    with server.running(server.NodeSettings(1337, booted / "node.db", sorted(booted.glob("keys/validator-*")), listen)):
        yield f"http://{listen}"


def test_gateways_are_enrolled_in_any_order_and_only_a_revocation_frees_a_seat(tmp_path):
    founding.create(tmp_path, [ListedMember(name, deposit=Decimal(5)) for name in "ABC"], SITE)
    first, second, third = (Key().address for _ in range(3))

    def enrol(gateways):
        return enrolment.enrol(CommunityFolder(tmp_path), gateways, lambda _: None)

    with on_a_node(tmp_path) as url:
        assert enrol({2: second}) == enrolment.EnrolmentResult(changed=True)
        assert enrol({2: second}) == enrolment.EnrolmentResult(changed=False)
        contracts = Contracts(Connection(url), deployment.load(tmp_path / "deployment.toml"))

        def on_chain():
            return [f"0x{contracts.registry.read('seatOf', home)[2] % 2**160:040x}" for home in (1, 2, 3)]

        assert on_chain() == [NO_ADDRESS, second, NO_ADDRESS]
        refused = enrol({1: first, 2: third, 3: second}).refused
        assert ("another gateway" in refused[2], "serves another home" in refused[3], 1 in refused) == (1, 1, 0)
        assert (enrolment.revoke(CommunityFolder(tmp_path), 2), enrolment.revoke(CommunityFolder(tmp_path), 2)) == (
            True,
            False,
        )
        assert "is revoked" in enrol({2: second}).refused[2]
        assert not enrol({2: third}).refused
        assert on_chain() == [first, third, NO_ADDRESS]
        assert contracts.account(2).balance == 5 * 10**9
    assert [CommunityFolder(tmp_path).gateway(home) for home in (1, 2, 3)] == [first, third, None]
    assert "# Ours." in (tmp_path / "community.toml").read_text()

    CommunityFolder(tmp_path).authority.certify("1", new_key().public_key())
    with pytest.raises(PeerwattError, match="chain node"):
        enrolment.revoke(CommunityFolder(tmp_path), 1)
    assert CommunityFolder(tmp_path).authority.expiry("1") is None


def created(tmp_path, options=""):
    (tmp_path / "members.csv").write_text("name,deposit,host\nA,5,pi-a\nB,5,pi-b\n")
    console = Console(tmp_path)
    return console, console.run(f"community create town members.csv {' '.join(OPTIONS)} {options}")


@pytest.mark.parametrize("scope", ["supply", "shared"])
def test_a_new_community_has_the_safe_terms_and_deploys_in_either_scope(tmp_path, scope):
    arbiter = Key().address
    console, _ = created(tmp_path, f"--scope {scope} --arbiter {arbiter}")
    with on_a_node(tmp_path / "town") as url:
        console.run("community enrol town")
        contracts = Contracts(Connection(url), deployment.load(tmp_path / "town/deployment.toml"))
        terms, read = contracts.deployment.terms, contracts.settlement.read
        assert (terms.adjustment, terms.scope, read("hasRetailer")) == ("delivered", scope, scope == "supply")
        assert (contracts.registry.read("arbiter"), read("payoutSeconds")) == (arbiter, 30 * 86_400)
    console.run("community status town")
    assert console.errors == ""


def test_once_the_arbiter_has_its_key_a_gateway_waits_for_a_second_key_unless_its_home_is_new(tmp_path):
    console, printed = created(tmp_path)
    assert "Hand keys/arbiter.key to someone" in printed
    console.run("community status town")
    assert "has both keys" in console.errors
    (tmp_path / "town/keys/arbiter.key").rename(tmp_path / "arbiter.key")
    second, third, member = Key().address, Key().address, console.save_key("new", Key())
    with on_a_node(tmp_path / "town") as console.rpc_url:
        console.run("community enrol town")
        (tmp_path / "more.csv").write_text("name\nC\n")
        console.run("community add town more.csv")
        refused = console.run(f"community enrol town 2={second} 3={third} --json", exits=1)["refused"]
        assert (list(refused), "waits for a second key" in refused["2"]) == (["2"], True)
        console.run(f"home replace-gateway town/deployment.toml 2 {second}", by="arbiter")
        console.run(f"home offer-key town/deployment.toml 1 {member}", by="town/keys/member-1")
        console.run("home accept-key town/deployment.toml 1", by="new")
        assert not console.run(f"community enrol town 2={second} 3={third} --json")["changed"]
    homes = CommunityFolder(tmp_path / "town").community.homes
    assert (homes[0].member, homes[1].gateway, homes[2].gateway) == (member, second, third)


def test_a_home_passes_to_a_new_member_with_an_account_of_its_own(tmp_path):
    console, _ = created(tmp_path)
    town, last_day = tmp_path / "town", datetime.now(UTC).date() + timedelta(9)
    with on_a_node(town):
        console.run(f"community enrol town 1={Key().address}")
        before = snapshot(town)
        assert "cannot be before" in console.refusal("community pass-on town 1 2020-01-01 C")
        assert "no home 7" in console.refusal(f"community pass-on town 7 {last_day} C")
        assert snapshot(town) == before
        for _ in range(2):
            passed = console.run(f"community pass-on town 1 {last_day} 'C {{{{ x }}}}' --json")
            assert (passed["home"], passed["first_day"]) == (3, str(last_day + timedelta(1)))
        assert "already passes to C" in console.refusal(f"community pass-on town 1 {last_day} D")
        console.run(f"community end town 2 {last_day}")
        assert "already leaves with" in console.refusal(f"community end town 2 {last_day + timedelta(1)}")
        assert not console.run("community enrol town --json")["changed"]
        console.run("chain deploy town/community.toml")
        old, new = (console.run(f"home show town/community.toml {home} --json") for home in (1, 3))
    assert (old["last_day"], old["balance"], new["last_day"], new["balance"]) == (str(last_day), 5, None, 0)
    assert (new["member"], new["gateway"]) == (keyfile.read(town / "keys/member-3.key").address, None)
    entry = (town / "incoming/after-home-1/home-3.yml").read_text()
    assert all(text in entry for text in ("ansible_host: pi-a", '!unsafe "C {{ x }}"', "gateway-home-3"))
    assert [member.name for member in inventory.known_members(town)] == ["A", "B", "C {{ x }}"]
    assert "# Ours." in (town / "community.toml").read_text()
