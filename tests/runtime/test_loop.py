import logging
import socket
import sqlite3
import threading
from contextlib import closing

import pytest

from peerwatt_runtime import loop
from peerwatt_runtime.errors import Problems


def test_systemd_hears_of_readiness_at_once_and_of_progress_only_after_a_step(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd:
        monkeypatch.chdir(tmp_path)
        systemd.bind("notify")
        monkeypatch.setenv("NOTIFY_SOCKET", "notify")
        heard = []

        def step():
            heard.append(systemd.recv(100))
            with pytest.raises(BlockingIOError):
                systemd.recv(100)
            return True

        loop.run(step, threading.Event(), rehearsal=False, until=lambda: len(heard) == 2)
    assert heard == [b"READY=1", b"WATCHDOG=1"]


def test_a_part_that_flaps_cannot_fill_the_log(caplog, monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 0)
    problems = Problems(logging.getLogger("test"))
    for number in range(1000):
        problems.set("meter", f"fault {number}")
    assert len(caplog.records) == 20
    assert problems.current() == {"meter": "fault 999"}


def test_a_mistake_in_a_query_is_not_passed_off_as_a_full_disk():
    problems = Problems(logging.getLogger("test"))
    with closing(sqlite3.connect(":memory:")) as db, pytest.raises(sqlite3.OperationalError), problems.watch("disk"):
        db.execute("SELECT * FROM absent")
