"""Serves Modbus units over TCP, RTU over TCP or a serial port.

Plain Modbus TCP is pymodbus's own server. That cannot be made to misbehave on the wire, so for faults and for
RTU a small server here uses only its frames.
"""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, nullcontext, suppress
from typing import Any, Protocol, cast

import serial
from pymodbus import ModbusException
from pymodbus.constants import ExcCodes
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import SimData, SimDevice

from peerwatt_edge.modbus import ModbusAddress
from peerwatt_runtime import ports
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Endpoint
from peerwatt_simulator.modbus.faults import Fault

LATE_SECONDS = 3.0  # Half as long again as a gateway waits.

_PIECE_BYTES, _PIECE_SECONDS = 3, 0.02
_FRAME_GAP_SECONDS = 0.2
_WRITE_ONE = 5, 6  # Their answer is an echo.


class Refusal(Exception):
    """A unit's answer that it will not serve a request, with Modbus's exception code."""

    def __init__(self, code: ExcCodes = ExcCodes.ILLEGAL_ADDRESS) -> None:
        self.code = code


class ModbusUnit(Protocol):
    """Registers and coils, by the function code of the request. Either method may raise Refusal."""

    def read(self, function: int, address: int, count: int) -> list[int]:
        """The values of `count` registers or coils from an address on."""

    def write(self, function: int, address: int, values: list[int]) -> None:
        """Sets registers or coils from an address on."""


class _Store:
    """Units in the shape that pymodbus's requests act on."""

    def __init__(self, units: Mapping[int, ModbusUnit]) -> None:
        self._units = units
        self._written: list[int] = []

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        try:
            return self._written if function in _WRITE_ONE else self._unit(unit).read(function, address, count)
        except Refusal as refusal:
            return refusal.code

    async def async_setValues(self, unit: int, function: int, address: int, values: list[int]) -> ExcCodes | None:
        try:
            self._unit(unit).write(function, address, values)
        except Refusal as refusal:
            return refusal.code
        self._written = values
        return None

    def _unit(self, number: int) -> ModbusUnit:
        if number not in self._units:
            raise Refusal(ExcCodes.GATEWAY_NO_RESPONSE)
        return self._units[number]


class _Server:
    def __init__(self, link: ModbusAddress, units: Mapping[int, ModbusUnit], faults: Callable[[], set[Fault]]) -> None:
        self._is_rtu, self._units, self._faults = link.transport != "tcp", units, faults
        self._framer = (FramerRTU if self._is_rtu else FramerSocket)(DecodePDU(True))
        self._bus = asyncio.Lock() if self._is_rtu else nullcontext()  # Behind a bridge, one unit speaks at a time.
        self.clients: list[asyncio.StreamWriter] = []

    async def connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def send(data: bytes) -> None:
            # A transparent bridge passes on what the bus says to whoever is connected by then.
            newest = self.clients[-1] if self._is_rtu and self.clients else writer
            (newest if reader.at_eof() else writer).write(data)

        if self.clients and Fault.ONE_CONNECTION in self._faults():
            writer.close()
            return
        self.clients.append(writer)
        try:
            with suppress(ConnectionError, asyncio.CancelledError):
                await self.converse(reader, send)
        finally:
            self.clients.remove(writer)
            writer.close()

    async def converse(self, reader: asyncio.StreamReader, send: Callable[[bytes], object]) -> None:
        received, clock, heard = b"", asyncio.get_running_loop().time, 0.0
        while data := await reader.read(4096):
            if self._is_rtu and clock() - heard > _FRAME_GAP_SECONDS:
                received = b""  # Silence ends an RTU frame.
            received, heard = received[-4096:] + data, clock()
            while received:
                try:
                    used, request = self._framer.handleFrame(received, 0, 0)
                except ModbusException:
                    used, request = len(received), None
                received = received[used:]
                if request is None:
                    break
                async with self._bus:
                    await self._reply(request, send)

    async def _reply(self, request: ModbusPDU, send: Callable[[bytes], object]) -> None:
        faults = self._faults()
        if Fault.SILENT in faults or (request.dev_id not in self._units and self._is_rtu):
            return
        answer = await request.datastore_update(cast(Any, _Store(self._units)), request.dev_id)
        answer.dev_id, answer.transaction_id = request.dev_id, request.transaction_id
        frame = self._framer.buildFrame(answer)
        if Fault.CORRUPT in faults:
            # TCP has a checksum of its own, so there a frame is cut short and not changed.
            frame = frame[:-3] + bytes([frame[-3] ^ 0x55]) + frame[-2:] if self._is_rtu else frame[:-1]
        if Fault.LATE in faults:
            await asyncio.sleep(LATE_SECONDS)
        while Fault.SPLIT in faults and len(frame) > _PIECE_BYTES:
            send(frame[:_PIECE_BYTES])
            frame = frame[_PIECE_BYTES:]
            await asyncio.sleep(_PIECE_SECONDS)
        send(frame)


@asynccontextmanager
async def serving(
    link: ModbusAddress, units: Mapping[int, ModbusUnit], faults: Callable[[], set[Fault]] | None, purpose: str
) -> AsyncIterator[None]:
    """Serves the units on a link until the block ends. `purpose` names them in an error."""
    if faults is None and link.transport == "tcp":
        async with _plain(link, units, purpose):
            yield
        return
    server = _Server(link, units, faults or set)
    if link.transport == "serial":
        async with _on_serial(link, server, purpose):
            yield
        return
    listener = ports.listen(Endpoint(host=link.place, port=link.port), purpose)
    listening = await asyncio.start_server(server.connected, sock=listener)
    try:
        yield
    finally:
        listening.close()
        for client in server.clients:
            client.close()


@asynccontextmanager
async def _plain(link: ModbusAddress, units: Mapping[int, ModbusUnit], purpose: str) -> AsyncIterator[None]:
    ports.listen(Endpoint(host=link.place, port=link.port), purpose).close()  # pymodbus would not name the cause.
    server = ModbusTcpServer(SimDevice(0, [SimData(0)]), address=(link.place, link.port))
    server.context = cast(Any, _Store(units))  # Its own devices hold fixed blocks of registers.
    await server.serve_forever(background=True)
    try:
        yield
    finally:
        await server.shutdown()


@asynccontextmanager
async def _on_serial(link: ModbusAddress, server: _Server, purpose: str) -> AsyncIterator[None]:
    try:
        port = serial.Serial(link.place, link.baud, link.data_bits, link.parity, link.stop_bits, exclusive=True)
    except Exception as error:  # pyserial lets termios's own error through.
        cause = os.strerror(error.args[0]) if isinstance(error.args[0], int) else error
        raise PeerwattError(f"cannot serve {purpose} on {link.place}: {cause}") from None
    with port:
        reader = asyncio.StreamReader()
        pipe, _ = await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), port)
        task = asyncio.create_task(server.converse(reader, port.write))
        try:
            yield
        finally:
            task.cancel()
            pipe.close()
            await asyncio.gather(task, return_exceptions=True)
