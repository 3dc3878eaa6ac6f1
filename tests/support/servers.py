"""Real servers for tests, on loopback and free ports. A missing one is a failure."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from peerwatt_runtime.ports import free_ports

ROOT = Path(__file__).resolve().parents[2]
FREE_GAS = "--gas-price", 0, "--base-fee", 0, "--disable-min-priority-fee"


def tool(name):
    found = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")
    assert found, f"{name} is not installed; `make test` installs it"
    return found


def until(condition, seconds=60, what="the condition"):
    give_up = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up, f"waited {seconds} s for {what}"
        time.sleep(0.02)
    return result


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def process(command, port=None, **options):
    child = subprocess.Popen([str(part) for part in command], **options)
    try:
        if port:
            until(lambda: child.poll() is not None or is_open(port), what=f"{command[0]} to listen")
            assert child.poll() is None, f"{command[0]} has stopped"
        yield child
    finally:
        child.terminate()
        try:
            child.wait(20)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


@contextmanager
def anvil(timestamp, *options):
    """Yields its URL. Gas is free, as on a consortium chain."""
    binary = next(ROOT.glob("contracts/node_modules/@foundry-rs/anvil-*/bin/anvil"), None)
    assert binary, "anvil is not installed; `make test` installs it"
    (port,) = free_ports(1)
    command = [binary, "--silent", "--host", "127.0.0.1", "--port", port, "--hardfork", "london"]
    command += ["--timestamp", timestamp, "--gas-limit", 100_000_000, *(options or FREE_GAS)]
    with process(command, port):
        yield f"http://127.0.0.1:{port}"


@contextmanager
def mosquitto(folder, port=None):
    """Yields its port."""
    port = port or free_ports(1)[0]
    config = folder / "mosquitto.conf"
    options = "allow_anonymous true", "log_type error", "set_tcp_nodelay true", "max_queued_messages 100000"
    config.write_text("\n".join([f"listener {port} 127.0.0.1", *options, ""]))
    with process([tool("mosquitto"), "-c", config], port):
        yield port
