"""Meters whose counters depend on the clock alone, so that every slot's true energy is known to any release."""

import socketserver
import struct
import threading
from contextlib import contextmanager
from datetime import UTC, datetime

HOUR = 3600
_INSTALLED = int(datetime(2026, 4, 1, tzinfo=UTC).timestamp())
_READ_REQUEST = struct.Struct(">HHHBBHH")  # Transaction, protocol, length, unit, function, address and count.

PROFILE = """\
version = 1
name = "Test meter"
source = "tests/released/meters.py"
tried_on_device = false
resolution_wh = 1

import_wh = { function = 3, address = 0, type = "uint32" }
export_wh = { function = 3, address = 2, type = "uint32" }
"""


def metered_wh(home, start):
    """Over the hour from `start`. Homes with odd numbers export around noon, and no two days are alike."""
    began = datetime.fromtimestamp(start, UTC)
    if home % 2 and 9 <= began.hour < 15:
        return -1500 - 10 * began.hour - began.day
    return 300 + 100 * home + 10 * began.hour + began.day


def _registers(home, now):
    hours = [metered_wh(home, start) for start in range(_INSTALLED, now, HOUR)]
    return struct.pack(">II", sum(wh for wh in hours if wh > 0), -sum(wh for wh in hours if wh < 0))


@contextmanager
def serving(port, clock):
    """Serves Modbus TCP, with each home's number as its unit id."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            while request := self.rfile.read(_READ_REQUEST.size):
                transaction, _, _, home, function, address, count = _READ_REQUEST.unpack(request)
                data = _registers(home, clock())[2 * address : 2 * (address + count)]
                head = struct.pack(">HHHBBB", transaction, 0, 3 + len(data), home, function, len(data))
                self.wfile.write(head + data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
