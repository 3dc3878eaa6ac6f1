"""A starter inventory for Ansible. Each home has a file of its own, so that adding one touches no other."""

import re
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from peerwatt_broker.records.web.web_store import checked_name
from peerwatt_edge import modbus
from peerwatt_edge.meters import profile
from peerwatt_files.members import ListedMember
from peerwatt_fleet.matching import KnownMember, member_keys
from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError

_KEYS = "number", "flat", "email"
_DEFAULT_METER = "serial:///dev/ttyUSB0?baud=9600&format=8N1"
_DEFAULT_PROFILE = "eastron-sdm630"
_SHARED_SETTINGS = """\
---
# Gateways and browsers reach the server by this name.
peerwatt_server: "{server}"
peerwatt_currency: "{currency}"

# The account for SSH. It must be able to use sudo.
# ansible_user: admin
ansible_pipelining: true
ansible_python_interpreter: /usr/bin/python3

# Examples: put the retailer's prices for a kWh here.
aggregator_settings:
  tariff:
    periods:
      - {{start: "00:00", retail: 0.30, export: 0.08}}

# What a gateway signs for at most, unless its gateway_settings have other limits.
gateway_limits:
  max_buy_price: 0.50
  min_sell_price: 0.0
  max_order_kwh: 10
  max_day_cost: 50
"""


class _UntrustedText(str):
    """What a member wrote. Ansible must never take it for a template."""


class _Dumper(yaml.SafeDumper):
    pass


class _Loader(yaml.SafeLoader):
    pass


_Dumper.add_representer(_UntrustedText, lambda dumper, text: dumper.represent_scalar("!unsafe", str(text), style='"'))
_Loader.add_multi_constructor("!", lambda _loader, _tag, node: node.value)


def create(folder: Path, server: str, currency: str, rpc_secret: str, *, besu: bool) -> None:
    """Writes the groups, shared settings and passwords of an inventory that has no homes yet."""
    groups = {
        "server": {"hosts": {"main": {"ansible_host": server}}},
        "embedded_node": {"hosts": {} if besu else {"main": None}},
        "besu": {"hosts": {"main": None} if besu else {}},
        "influxdb": {"hosts": {"main": None}},
        "grafana": {"hosts": {}},
        "gateways": {"hosts": {}},
    }
    passwords = {f"vault_{name}_password": secrets.token_hex(16) for name in ("operator", "grafana", "influxdb")}
    inventory = folder / "inventory"
    files.create(inventory / "groups.yml", _dump(groups))
    files.create(inventory / "group_vars/all/settings.yml", _SHARED_SETTINGS.format(server=server, currency=currency))
    vault = _dump({"vault_rpc_secret": rpc_secret, **passwords})
    files.create(inventory / "group_vars/all/vault.yml", vault, private=True)


def entries(folder: Path, homes: Mapping[int, ListedMember]) -> dict[Path, str]:
    """Returns the text of the file that each new home needs, by path. Nothing is written yet."""
    taken = {str(host.get("ansible_host")).lower(): name for name, host in _hosts(folder / "inventory/homes")}
    found = {}
    for home, member in homes.items():
        name = f"home-{home}"
        address = member.host or name
        other = taken.setdefault(address.lower(), name)
        if other != name:
            raise PeerwattError(f"{member.name}: the host {address} is that of {other}")
        host = {
            "ansible_host": address,
            "gateway_home": home,
            **_about(member),
            "gateway_settings": {"meter": _meter(member)},
        }
        found[folder / "inventory/homes" / f"{name}.yml"] = _dump({"gateways": {"hosts": {name: host}}})
    return found


def successor_entry(folder: Path, home: int, number: int, member: ListedMember) -> dict[Path, str]:
    """Returns the file of the home that follows `home` on the same machine, by path. Nothing is written yet.

    It waits outside the inventory, and ansible/remove.yml brings it in when it takes the old home out.
    """
    hosts = dict(_hosts(folder / "inventory/homes"))
    if (old := hosts.get(f"home-{home}")) is None:
        raise PeerwattError(f"home {home} is not in the inventory; `peerwatt community add` adds a member anew")
    meter = {key: _UntrustedText(it) if isinstance(it, str) else it for key, it in _old_meter(old).items()}
    host = {
        "ansible_host": old.get("ansible_host", f"home-{home}"),
        "gateway_home": number,
        "gateway_member": _name(member),
        "gateway_database": f"gateway-home-{number}",
        "gateway_settings": {"meter": meter},
    }
    return {_incoming(folder, home) / f"home-{number}.yml": _dump({"gateways": {"hosts": {f"home-{number}": host}}})}


def successor(folder: Path, home: int) -> tuple[int, str] | None:
    """Returns the number and the member's name of the home that waits to follow `home`, if there is one."""
    return next(((host["gateway_home"], host["gateway_member"]) for _, host in _hosts(_incoming(folder, home))), None)


def known_members(folder: Path) -> list[KnownMember]:
    """Returns the members: past, present and to come."""
    found = []
    for place in (folder / "inventory/homes", folder / "removed", *sorted(folder.glob("incoming/*"))):
        for name, host in _hosts(place):
            keys = {key: str(host[f"member_{key}"]) for key in _KEYS if f"member_{key}" in host}
            keys |= {"host": str(host["ansible_host"])} if host.get("ansible_host", name) != name else {}
            if "gateway_member" in host and isinstance(home := host.get("gateway_home"), int):
                found.append(KnownMember(home, str(host["gateway_member"]), keys, is_removed=place.name == "removed"))
    return found


def updates(folder: Path, homes: Mapping[int, ListedMember]) -> dict[Path, str]:
    """Returns the new text of each known home's file whose member has changed. The rest of it stays as it is."""
    found = {}
    for home, member in homes.items():
        if not (path := folder / "inventory/homes" / f"home-{home}.yml").exists():
            continue
        text = old = files.read_text(path)
        for key, value in _about(member).items():
            text = _with_setting(text, key, _dump({key: value}).splitlines()[1])
        if text != old:
            found[path] = text
    return found


def _with_setting(text: str, key: str, line: str) -> str:
    """Replaces a setting's line, or puts it below the member's name."""
    if own := re.search(rf"^( +){key}:.*", text, re.MULTILINE):
        return f"{text[: own.start()]}{own[1]}{line}{text[own.end() :]}"
    return re.sub(r"^( +)gateway_member:.*", lambda name: f"{name[0]}\n{name[1]}{line}", text, flags=re.MULTILINE)


def _about(member: ListedMember) -> dict[str, str]:
    """A member's name, and what tells it from a namesake when the list is read again."""
    keys = {f"member_{key}": _UntrustedText(value) for key, value in member_keys(member).items() if key in _KEYS}
    return {"gateway_member": _name(member), **keys}


def _incoming(folder: Path, home: int) -> Path:
    return folder / "incoming" / f"after-home-{home}"


def _old_meter(host: dict[str, Any]) -> dict[str, Any]:
    return dict((host.get("gateway_settings") or {}).get("meter") or {})


def _name(member: ListedMember) -> str:
    try:
        return _UntrustedText(checked_name(member.name))
    except PeerwattError as error:
        raise PeerwattError(f"{member.name!r}: {error}") from None


def _meter(member: ListedMember) -> dict[str, object]:
    url, model = member.meter or _DEFAULT_METER, member.profile or _DEFAULT_PROFILE
    try:
        modbus.parse(url)
    except ValueError as error:
        raise PeerwattError(f"{member.name}: {error}") from None
    if model != "sunspec" and model not in profile.shipped():
        raise PeerwattError(f"{member.name}: there is no profile {model!r}; `peerwatt meter profiles` lists them")
    return {"url": _UntrustedText(url), "profile": model, "unit": 1 if member.unit is None else member.unit}


def _hosts(folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    for path in sorted(folder.glob("*.yml")):
        try:
            hosts = yaml.load(files.read_text(path), _Loader)["gateways"]["hosts"]
            yield from ((name, dict(host)) for name, host in hosts.items())
        except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError):
            raise PeerwattError(f"{path} must be YAML that lists a host under gateways.hosts") from None


def _dump(value: object) -> str:
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, explicit_start=True, width=1000)
