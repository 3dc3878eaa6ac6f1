"""Checks a gateway's parts for whoever installs it, and says what to do about each failure."""

import hashlib
import logging
import os
import shutil
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from peerwatt_chain import deployment as deployments
from peerwatt_chain.deployment import Deployment
from peerwatt_chain.light.client import LightClient
from peerwatt_edge import household, polling
from peerwatt_edge.devices.drivers import HomeDrivers
from peerwatt_edge.settings import GatewaySettings
from peerwatt_edge.timekeeper import UNSYNCHRONISED
from peerwatt_edge.trading.standing import WAITING_AMENDMENTS
from peerwatt_runtime import keyfile
from peerwatt_runtime.clock import open_clock, open_host_time
from peerwatt_runtime.errors import PeerwattError, Problems
from peerwatt_runtime.mqtt import MqttLink

_LEAST_FREE_MB = 50
_CONNECT_SECONDS = 8
_TOPIC_SECONDS = 15
_REMEDIES = {
    "broker": "check [broker] and the network; readings are kept until it is back",
    "home broker": "check [home_broker]",
    "chain": "check rpc_url under [chain] and the network; bills are verified when it is back",
    "disk": "free some space, or replace the card if it has turned read-only",
    "statement": "`peerwatt gateway statement` shows them; tell the operator",
    "held readings": "if that energy is yours, ask the operator to release it; if not, revoke the gateway's key",
    "gateway key": "if you did not ask for that, tell the operator and the arbiter",
}


@dataclass(frozen=True)
class PartCheck:
    """Whether one part of a gateway works, with what was found or what to do."""

    part: str
    ok: bool
    detail: str


def check(settings: GatewaySettings, progress: Callable[[str], None]) -> tuple[bool, list[PartCheck]]:
    """Whether the gateway is running, and the checks.

    A running gateway is asked about its links, since a second connection could push its own off.
    """
    deployment = deployments.load(settings.deployment)
    reported = ask(settings.database)
    problems = Problems(logging.Logger("unlogged", logging.CRITICAL))
    found = {"meter": f"answers at {settings.meter.place}", "clock": "synchronised"}
    if settings.trust_clock or settings.clock_file:
        found["clock"] = "trusted by the settings"
    with problems.watch("disk"):
        found["disk"] = _disk(settings.database)
    if reported is None:
        progress("Reading the meter")
        found |= _try_household(settings, problems)
        progress("Connecting to the broker")
        with problems.watch("broker"):
            _try_broker(settings, deployment)
        if not open_host_time(settings.clock_file, trusted=settings.trust_clock).synchronised():
            problems.set("clock", UNSYNCHRONISED)
    found["broker"] = f"connected to {settings.broker}"
    progress("Asking the chain")
    with problems.watch("chain"):
        found["chain"] = _try_chain(settings, deployment)
    with problems.watch("key"):
        found["key"] = keyfile.read_private(settings.key).address

    failed = (reported or {}) | problems.current()
    parts = dict.fromkeys(("meter", "clock", "disk", "broker", "chain", "key", *found, *failed))
    failed = {part: f"{cause}; {_REMEDIES[part]}" if part in _REMEDIES else cause for part, cause in failed.items()}
    if WAITING_AMENDMENTS in failed:
        found[WAITING_AMENDMENTS] = failed.pop(WAITING_AMENDMENTS)
    return reported is not None, [PartCheck(part, part not in failed, (found | failed)[part]) for part in parts]


def _disk(database: Path) -> str:
    folder = next(parent for parent in database.resolve().parents if parent.is_dir())
    free_mb = shutil.disk_usage(folder).free // 10**6
    if os.statvfs(folder).f_flag & os.ST_RDONLY:
        raise PeerwattError(f"{folder} is read-only")
    if free_mb < _LEAST_FREE_MB:
        raise PeerwattError(f"{folder} has only {free_mb} MB free")
    return f"{free_mb:,} MB free"


def _try_household(settings: GatewaySettings, problems: Problems) -> dict[str, str]:
    wake = threading.Event()
    with household.connected(settings, None, time.monotonic, wake) as home:
        devices, give_up = HomeDrivers(home.drivers, problems), time.monotonic() + _TOPIC_SECONDS
        while True:
            if home.broker:
                wake.wait(1)
                wake.clear()
                home.broker.listen()
                problems.set("home broker", home.broker.session.problem)
            sample = polling.poll(home, settings.meter, devices, time.monotonic, problems).sample
            if sample or not settings.meter.topics or time.monotonic() > give_up:
                break
    found = {f"{name} telemetry": "answers" for name in home.drivers}
    if settings.solar_meter:
        found["solar meter"] = f"answers at {settings.solar_meter.place}"
    if sample:
        found["meter"] = f"import {sample.import_wh / 1000:.3f} kWh, export {sample.export_wh / 1000:.3f} kWh"
    return found


def _try_broker(settings: GatewaySettings, deployment: Deployment) -> None:
    link = MqttLink(settings.broker, deployment.name, settings.home, threading.Event())
    give_up = time.monotonic() + _CONNECT_SECONDS
    with link.running():
        while link.connecting and time.monotonic() < give_up:
            time.sleep(0.02)
        if link.problem:
            raise PeerwattError(f"no answer from the broker at {settings.broker}" if link.connecting else link.problem)


def _try_chain(settings: GatewaySettings, deployment: Deployment) -> str:
    """It starts from a copy of what the gateway knows of the validators, and leaves the gateway's file alone."""
    chain, clock = settings.chain, open_clock(settings.clock_file)
    with ExitStack() as stack:
        copy = None
        with suppress(OSError):
            copy = Path(shutil.copy(settings.trust_file, stack.enter_context(TemporaryDirectory())))
        light = LightClient(
            chain.rpc_url,
            deployment,
            allow_unsealed=chain.allow_unsealed,
            checkpoint=chain.checkpoint,
            file=copy,
            clock=clock,
        )
        proven = light.account(settings.home)
        if stale := light.watch():
            raise PeerwattError(stale)
    return f"block {proven.block}, {'sealed by the validators' if proven.sealed else 'not sealed'}"


def _address(database: Path) -> bytes:
    """In Linux's abstract namespace, which needs no room on the disk and leaves nothing behind."""
    return b"\0peerwatt-1-" + hashlib.sha256(bytes(database.resolve())).hexdigest().encode()


def ask(database: Path) -> dict[str, str] | None:
    """The problems of the gateway that runs on this database; None if none does."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(5)
        if client.connect_ex(_address(database)) != 0:
            return None
        try:
            with client.makefile("rb") as answer:
                return msgspec.json.decode(answer.read(2**16), type=dict[str, str])
        except (OSError, msgspec.DecodeError):
            return {"gateway": "it runs but does not answer; restart it"}


@contextmanager
def answering(database: Path, problems: Problems) -> Iterator[None]:
    """Tells `ask` the current problems. It takes no input."""

    def serve(server: socket.socket) -> None:
        with suppress(OSError):  # The server is shut.
            while True:
                with server.accept()[0] as client, suppress(OSError):
                    client.sendall(msgspec.json.encode(problems.current()))

    if sys.platform != "linux":
        yield
        return
    with socket.socket(socket.AF_UNIX) as server:
        try:
            server.bind(_address(database))
        except OSError as error:
            problems.set("status", f"`peerwatt gateway status` cannot reach this gateway: {error.strerror}")
        else:
            server.listen()
            threading.Thread(target=serve, args=(server,), name="status", daemon=True).start()
        yield
