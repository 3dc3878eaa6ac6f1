"""`peerwatt community`."""

import re
import shlex
import sys
from argparse import ArgumentTypeError, Namespace
from pathlib import Path

from peerwatt_cli import arguments, chain_access, output, trial_options
from peerwatt_runtime.errors import PeerwattError


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt community`, with the commands for a trial and for a real community."""
    usage = "peerwatt community trial trial --homes 4"
    group = arguments.group(commands, "community", "make a community's keys and settings", usage)
    summary = "write the keys and settings of simulated homes, to run as separate processes"
    parser = arguments.command(group, "trial", summary, usage, _trial)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a new or empty folder")
    trial_options.add_to(parser, homes=4)

    def add(name: str, summary: str, rest: str, run: arguments.Run) -> arguments.Parser:
        parser = arguments.command(group, name, summary, f"peerwatt community {name} town {rest}".strip(), run)
        parser.add_argument("folder", type=Path, metavar="FOLDER", help="the community's folder")
        arguments.add_json(parser)
        return parser

    summary = "make a real community's settings, certificate authority and Ansible inventory"
    create = add("create", summary, "members.csv --server energy.example.org --timezone Europe/Berlin", _create)
    for parser in (create, add("add", "add the members of a list who are new", "members.csv", _add)):
        parser.add_argument("members", type=Path, metavar="MEMBERS", help="a CSV or Excel list, one home a row")
    create.add_argument("--server", required=True, metavar="HOST", help="by which the gateways reach the server")
    create.add_argument("--timezone", required=True, metavar="ZONE", help="of the market day")
    create.add_argument("--currency", type=_currency, default="EUR", metavar="CODE", help="(default: EUR)")
    create.add_argument(
        "--validator",
        type=arguments.address,
        action="append",
        default=[],
        metavar="ADDRESS",
        help="each founder of a Besu network (default: the embedded node, for a pilot)",
    )
    scope = "supply: the market bills each home's whole supply; shared: only energy between neighbours"
    create.add_argument("--scope", choices=("supply", "shared"), default="supply", help=f"{scope} (default: supply)")
    arbiter = "the second key, in other hands than the operator's (default: one is made, to hand over)"
    create.add_argument("--arbiter", type=arguments.address, metavar="ADDRESS", help=arbiter)
    end = add("end", "end a membership; the balance stays its member's", "3 2026-09-30", _end)
    summary = "end a membership, and add one for whoever moves in the next day"
    pass_on = add("pass-on", summary, "3 2026-09-30 'Flat 2, from October'", _pass_on)
    for parser in (end, pass_on):
        parser.add_argument("home", type=arguments.home, metavar="HOME")
        parser.add_argument("last_day", type=arguments.day, metavar="LAST_DAY")
    pass_on.add_argument("name", metavar="NAME", help="of the new member")
    pass_on.add_argument("--address", type=arguments.address, help="of its key (default: one is made, to hand over)")
    add("status", "list each home's gateway key, and when its certificate ends", "", _status)

    summary = "deploy the contracts if need be, and register gateways; exits 1 if one is refused"
    parser = add("enrol", summary, "3=0x" + "ab" * 20, _enrol)
    parser.add_argument("gateways", type=_gateway, nargs="*", metavar="HOME=ADDRESS")
    parser = add("certify", "issue a certificate, unless one is in force for that key", "3 home-3.csr", _certify)
    parser.add_argument(
        "name", type=_certificate_name, metavar="NAME", help="a home's number, `aggregator` or `server-NAME`"
    )
    parser.add_argument("request", type=Path, metavar="REQUEST", help="a certificate request for a P-256 key")
    parser.add_argument("--host", action="append", default=[], help="each name or address of a server")
    parser.add_argument("--renew", action="store_true", help="issue a new one however long the old one lasts")
    parser = add("revoke", "revoke a home's certificates and its key on the chain", "3", _revoke)
    parser.add_argument("home", type=arguments.home, metavar="HOME")


def _currency(text: str) -> str:
    if not re.fullmatch("[A-Za-z]{3}", text):
        raise ArgumentTypeError(f"{text!r} is not a currency code like EUR")
    return text.upper()


def _gateway(text: str) -> tuple[int, str]:
    home, _, address = text.partition("=")
    return arguments.home(home), arguments.address(address)


def _certificate_name(text: str) -> str:
    if not re.fullmatch(r"[1-9][0-9]{0,8}|aggregator|server-[\w.-]{1,50}", text, re.ASCII):
        raise ArgumentTypeError(f"{text!r} is not a home's number, `aggregator` or `server-NAME`")
    return text


def _trial(given: Namespace) -> None:
    from peerwatt_simulator.trial import trial

    data = trial.write(trial_options.trial_of(given), given.folder)
    print(f"Wrote {given.homes} homes with {data}. Run these in turn; all but `deploy` keep running:")
    for words, name in (
        ("chain node", "node"),
        ("chain deploy", "community"),
        ("simulate", "simulator"),
        ("aggregator run", "aggregator"),
        *(("gateway run", f"gateway-{home}") for home in range(1, given.homes + 1)),
    ):
        print(f"  peerwatt {words} {shlex.quote(str(given.folder / f'{name}.toml'))}")


def _create(given: Namespace) -> None:
    from peerwatt_files.members import read_members
    from peerwatt_fleet import folder, founding
    from peerwatt_market.terms import Scope

    notes: list[str] = []
    members = read_members(given.members, note=notes.append)
    plan = founding.ServerPlan(
        given.server, given.timezone, given.currency, given.validator, Scope(given.scope), given.arbiter
    )
    homes = founding.create(given.folder, members, plan)
    lines = [f"Wrote {len(homes)} homes to {given.folder}. It holds the community's keys: keep a copy somewhere safe."]
    if not given.arbiter:
        lines.append(f"Hand {folder.ARBITER_KEY} to someone who is independent of the operator, and delete it here.")
    if plan.scope is Scope.SHARED:
        lines.append("A home that owes more than credit_limit cannot buy from neighbours: give each a deposit.")
    if keyless := sum(member.address is None for member in members):
        lines.append(f"{keyless} members gave no address. Hand each its keys/member-N.key, which withdraws its money.")
    if guessed := sum(None in (member.host, member.meter, member.profile) for member in members):
        lines.append(f"{guessed} members gave no host, meter or profile. Check the defaults in inventory/homes.")
    lines.append("Check the terms in community.toml and the prices in inventory/group_vars/all/settings.yml. Then:")
    lines.append(f"  ansible-playbook -i {shlex.quote(str(given.folder / 'inventory'))} ansible/site.yml")
    output.print_notes(notes)
    output.print_result(given, {"homes": homes}, *lines)


def _add(given: Namespace) -> None:
    from peerwatt_files.members import read_members
    from peerwatt_fleet import folder, founding

    notes: list[str] = []
    with folder.opened(given.folder) as opened:
        members = read_members(given.members, note=notes.append)
        homes = founding.add(opened, members, notes.append)
    added = f"Added as homes: {', '.join(map(str, homes))}. Run ansible/site.yml to enrol them."
    known = f"Members already: {len(members) - len(homes)} of the list's {len(members)}."
    output.print_notes(notes)
    output.print_result(given, {"homes": homes}, known, *[added] * bool(homes))


def _end(given: Namespace) -> None:
    from peerwatt_fleet import enrolment, folder

    with folder.opened(given.folder) as opened:
        enrolment.end(opened, given.home, given.last_day)
    output.print_result(given, {"home": given.home, "last_day": given.last_day}, *_after_leaving(given))


def _pass_on(given: Namespace) -> None:
    from peerwatt_files.members import ListedMember
    from peerwatt_fleet import enrolment, folder, founding

    member = ListedMember(" ".join(given.name.split()), address=given.address)
    with folder.opened(given.folder) as opened, output.progress() as progress:
        founding.successor_of(opened, given.home, member)  # Refuses before anything is changed.
        enrolment.end(opened, given.home, given.last_day)
        number = founding.pass_on(opened, given.home, member)
        pending = enrolment.enrol(opened, {}, progress).pending if opened.community.deployment.exists() else []
        first_day = opened.community.homes[number - 1].first_day
    lines = [f"The new member is home {number} from {first_day}, with an account and a statement of its own."]
    lines += [] if given.address else [f"Hand it keys/member-{number}.key, which withdraws its money."]
    lines += [*pending, *_after_leaving(given), f"Then ansible/site.yml sets up the gateway as home {number}."]
    output.print_result(given, {"home": number, "first_day": first_day, "pending": pending}, *lines)


def _after_leaving(given: Namespace) -> list[str]:
    return [
        f"Home {given.home} takes part until the end of {given.last_day}. Its balance stays its member's.",
        f"Once that day is settled, run ansible/remove.yml with `-e home={given.home}`.",
    ]


def _status(given: Namespace) -> None:
    from peerwatt_chain import deployment
    from peerwatt_fleet import folder

    with folder.opened(given.folder) as opened:
        homes = range(1, len(opened.community.homes) + 1)
        rows = []
        for home in homes:
            expiry = opened.authority.expiry(str(home))
            last_day = opened.community.homes[home - 1].last_day
            rows.append((home, opened.gateway(home), expiry.date() if expiry else None, last_day))
        if opened.community.deployment.exists():
            chain_access.warn_of_version_1(deployment.load(opened.community.deployment))
        if opened.arbiter_key():
            print(f"{folder.ARBITER_KEY} is still here, so whoever has this folder has both keys.", file=sys.stderr)
    if given.json:
        keys = "home", "gateway", "certificate_ends", "last_day"
        output.print_json({"homes": [dict(zip(keys, row, strict=True)) for row in rows]})
    else:
        cells = [[cell or "none" for cell in row] for row in rows]
        output.print_table([("Home", "Gateway", "Certificate ends", "Last day"), *cells], left=[1, 2, 3])


def _enrol(given: Namespace) -> int:
    from dataclasses import asdict

    from peerwatt_fleet import enrolment, folder

    gateways = dict(given.gateways)
    if len(gateways) < len(given.gateways):
        raise PeerwattError("a home is given twice; each has one gateway")
    with folder.opened(given.folder) as opened, output.progress() as progress:
        outcome = enrolment.enrol(opened, gateways, progress)
    done = f"{len(gateways) - len(outcome.refused)} of {len(gateways)} gateways are registered."
    output.print_result(given, asdict(outcome), *outcome.refused.values(), *outcome.pending, done)
    return int(bool(outcome.refused))


def _certify(given: Namespace) -> None:
    from peerwatt_fleet import authority, folder

    if given.name.startswith("server-") != bool(given.host):
        raise PeerwattError("a server's certificate needs --host, and no other may have it")
    key = authority.read_request(given.request)
    with folder.opened(given.folder) as opened:
        if given.name.isdigit() and opened.gateway(int(given.name)) is None:
            raise PeerwattError(f"home {given.name} has no registered gateway; enrol one first")
        path, issued = opened.authority.certify(given.name, key, given.host, renew=given.renew)
    output.print_result(
        given, {"certificate": path, "changed": issued}, f"{'Issued' if issued else 'In force:'} {path}"
    )


def _revoke(given: Namespace) -> None:
    from peerwatt_fleet import enrolment, folder

    with folder.opened(given.folder) as opened:
        changed = enrolment.revoke(opened, given.home)
    output.print_result(
        given,
        {"changed": changed},
        f"Home {given.home} has no gateway now. It keeps its balance and its statement.",
        "The broker refuses the certificate once it has authority/crl.pem; ansible/revoke.yml does both steps.",
    )
