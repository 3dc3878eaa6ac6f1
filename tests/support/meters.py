"""Meters and devices for tests: simulated homes, bare registers, and serial cables."""

import asyncio
import threading
from contextlib import contextmanager

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from peerwatt_edge.modbus import Absent
from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.ports import free_ports
from peerwatt_simulator import service
from tests.support import servers

NOON = 1_776_254_400  # 15 April 2026, UTC.


class Registers:
    """A bus with one unit on it, which has just the registers that a test puts there."""

    url = "tcp://test"

    def __init__(self):
        self.words, self.requests = {}, []

    def put(self, function, address, data):
        self.words |= {(function, address + i): data[2 * i : 2 * i + 2] for i in range(len(data) // 2)}

    def read(self, unit, function, address, count):
        self.requests.append((address, count))
        try:
            return b"".join(self.words[function, at] for at in range(address, address + count))
        except KeyError:
            raise Absent(f"no register {address}") from None

    @contextmanager
    def served(self):
        """Yields the URL of pymodbus's own server, which shares no code with the simulator."""

        def block(function):
            found = sorted((at, word) for (each, at), word in self.words.items() if each == function) or [(65535, b"")]
            return [SimData(at, values=int.from_bytes(word), datatype=DataType.REGISTERS) for at, word in found]

        async def start():
            bits = [[SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2)]
            server = ModbusTcpServer(SimDevice(1, (*bits, block(3), block(4))), address=("127.0.0.1", port))
            await server.serve_forever(background=True)
            return server

        (port,), loop = free_ports(1), asyncio.new_event_loop()
        server, thread = loop.run_until_complete(start()), threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            yield f"tcp://127.0.0.1:{port}"
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()


@contextmanager
def cable(folder):
    """Yields the two ends of a serial line."""
    ends = folder / "meter-end", folder / "pi-end"
    with servers.process([servers.tool("socat"), *(f"pty,raw,echo=0,link={end}" for end in ends)]):
        servers.until(lambda: all(end.exists() for end in ends))
        yield ends


class ServedHome:
    def __init__(self, folder, url, start):
        self.url, self.clock, self.faults_file = url, FileClock(folder / "clock"), folder / "faults"
        self.clock.set(start)

    def wait(self, seconds):
        self.clock.set(self.clock() + seconds)

    def faults(self, *names):
        self.faults_file.write_text(" ".join(names))


@contextmanager
def simulated(folder, transport="tcp", start=NOON, **options):
    """One home, whose clock stands still until the test moves it."""

    @contextmanager
    def ends():
        if transport == "serial":
            with cable(folder) as pair:
                yield [f"serial://{end}" for end in pair]
        else:
            yield [f"{transport}://127.0.0.1:{free_ports(1)[0]}"] * 2

    with ends() as (listen, url):
        home = ServedHome(folder, url, start)
        entry = service.SimulatedHomeSettings(listen, faults=home.faults_file, **{"start_kwh": 1000} | options)
        with service.running(service.SimulatorSettings("UTC", [entry], clock_file=folder / "clock")):
            yield home
