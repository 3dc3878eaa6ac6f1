"""Modbus links: one connection to each, and one request at a time."""

import logging
import os
import re
import select
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import parse_qsl, unquote, urlsplit

from msgspec import Meta
from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.pdu import ModbusPDU

from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Section

UnitId = Annotated[int, Meta(ge=0, le=255)]

# Every failure becomes a PeerwattError, so pymodbus's own log would only say it twice.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_TIMEOUT_SECONDS = 2.0
_SILENCE_SECONDS = 0.05
_TRIES_BEFORE_BACKING_OFF = 3
_MOST_BACK_OFF_SECONDS = 30
_NOT_THERE = {1, 2, 3}  # Exception codes: no such function, address or length.
_BRIDGE_HEARD_NOTHING = {10, 11}
_ONE_CONNECTION = "many devices take one connection only, so stop any other program that reads it"


class Unreachable(PeerwattError):
    """The link itself is down."""


class Silent(PeerwattError):
    """The link is up, but the unit does not answer."""


class Absent(PeerwattError):
    """The unit answers that it has no such register."""


@dataclass(frozen=True)
class ModbusAddress:
    """A link's URL, taken apart."""

    transport: Literal["tcp", "rtu-over-tcp", "serial"]
    place: str  # A host, or a serial port's path.
    port: int = 0
    baud: int = 9600
    data_bits: int = 8
    parity: str = "N"
    stop_bits: int = 1


def parse(url: str) -> ModbusAddress:
    """Takes a link's URL apart. Raises ValueError, with examples, for anything else."""
    try:
        parts = urlsplit(url)
        has_extras = parts.path.strip("/") or parts.query
        if parts.scheme in ("tcp", "rtu-over-tcp") and parts.hostname and not has_extras:
            return ModbusAddress("tcp" if parts.scheme == "tcp" else "rtu-over-tcp", parts.hostname, parts.port or 502)
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        baud, shape = int(options.pop("baud", 9600)), options.pop("format", "8N1").upper()
        known = not options and 300 <= baud <= 1_000_000 and re.fullmatch("8[NEO][12]", shape)
        if parts.scheme == "serial" and parts.path and not parts.netloc and known:
            return ModbusAddress("serial", unquote(parts.path), 0, baud, int(shape[0]), shape[1], int(shape[2]))
    except ValueError:
        pass
    raise ValueError(
        f"{url!r} is not a Modbus link; write it like tcp://192.168.1.20:502, rtu-over-tcp://192.168.1.20:502 "
        "or serial:///dev/ttyAMA0?baud=9600&format=8N1"
    )


class ModbusUnitSettings(Section, frozen=True, kw_only=True):
    """The keys of a settings table that name one unit on a link."""

    url: str
    unit: UnitId = 1

    def __post_init__(self) -> None:
        parse(self.url)


class ModbusBus:
    """One link's connection. It connects when first asked, and backs off while the link is down.

    A request that fails raises Unreachable, Silent, Absent or another PeerwattError.
    """

    def __init__(self, url: str, uptime: Clock = time.monotonic, timeout_seconds: float = _TIMEOUT_SECONDS) -> None:
        try:
            self.link = link = parse(url)
        except ValueError as error:
            raise PeerwattError(str(error)) from None
        self.url, self._uptime, self._timeout_seconds = url, uptime, timeout_seconds
        self._client: ModbusSerialClient | ModbusTcpClient
        if link.transport == "serial":
            self._client = ModbusSerialClient(
                link.place,
                baudrate=link.baud,
                bytesize=link.data_bits,
                parity=link.parity,
                stopbits=link.stop_bits,
                timeout=timeout_seconds,
                retries=0,
            )
        else:
            framer = FramerType.SOCKET if link.transport == "tcp" else FramerType.RTU
            self._client = ModbusTcpClient(
                link.place, port=link.port, framer=framer, timeout=timeout_seconds, retries=0
            )
        self._quiet_at: float | None = None  # When a late answer can no longer come.
        self._has_answered = False
        self._failures = 0  # Of the link, in a row.
        self._retry_at = 0.0
        self._cause = ""

    def read(self, unit: int, function: Literal[3, 4], address: int, count: int) -> bytes:
        """The bytes of `count` holding registers (function 3) or input registers (4)."""
        read = self._client.read_input_registers if function == 4 else self._client.read_holding_registers
        answer = self._ask(unit, address, lambda: read(address, count=count, device_id=unit))
        if (answer.function_code, len(answer.registers)) != (function, count):
            self._abandon()
            raise PeerwattError(f"unit {unit} at {self.url} sent the answer to another request")
        return b"".join(register.to_bytes(2) for register in answer.registers)

    def write(self, unit: int, address: int, data: bytes) -> None:
        """Writes bytes to holding registers from an address on, in one request."""
        registers = [int.from_bytes(data[i : i + 2]) for i in range(0, len(data), 2)]
        self._ask(unit, address, lambda: self._client.write_registers(address, registers, device_id=unit))

    def read_coil(self, unit: int, address: int) -> bool:
        """Whether a coil is on."""
        return any(self._ask(unit, address, lambda: self._client.read_coils(address, device_id=unit)).bits[:1])

    def write_coil(self, unit: int, address: int, closed: bool) -> None:
        """Switches a coil on or off."""
        self._ask(unit, address, lambda: self._client.write_coil(address, closed, device_id=unit))

    def close(self) -> None:
        """Drops the connection. The next request makes a new one."""
        self._client.close()  # type: ignore[no-untyped-call]

    def hint(self) -> str:
        """What to try when a unit is silent."""
        if self.link.transport == "serial":
            return "check the unit id, the baud rate and format, and that wires A and B are not swapped"
        if self._has_answered:
            return "check the unit id and the wires behind the bridge"
        other = "rtu-over-tcp" if self.link.transport == "tcp" else "tcp"
        return f"check the unit id, or try the other framing, {other}://"

    def _ask(self, unit: int, address: int, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        if self._failures >= _TRIES_BEFORE_BACKING_OFF and self._uptime() < self._retry_at:
            raise Unreachable(self._cause)
        try:
            self._connect()
            answer = request()
        except ModbusException:
            if self._client.connected:
                self._abandon()
                raise Silent(f"no answer from unit {unit} at {self.url}; {self.hint()}") from None
            raise self._lost() from None
        except OSError:
            raise self._lost() from None
        self._failures, self._has_answered = 0, True
        if not answer.isError():
            return answer
        code = answer.exception_code
        if code in _BRIDGE_HEARD_NOTHING:
            raise Silent(f"no answer from unit {unit} at {self.url}; {self.hint()}")
        kind = Absent if code in _NOT_THERE else PeerwattError
        raise kind(f"unit {unit} at {self.url} refuses register {address} (Modbus exception {code})")

    def _connect(self) -> None:
        """An RTU answer does not say which request it is for, so a late one must pass before the next request."""
        quiet_at = self._quiet_at
        self._quiet_at = None
        if quiet_at is not None:
            time.sleep(max(0, quiet_at - time.monotonic()))
        if not self._client.connect():
            raise ConnectionError
        if quiet_at is not None and (channel := self._client.socket):
            give_up = time.monotonic() + self._timeout_seconds
            while time.monotonic() < give_up and select.select([channel], [], [], _SILENCE_SECONDS)[0]:
                if not os.read(channel.fileno(), 4096):
                    raise ConnectionError

    def _abandon(self) -> None:
        self.close()
        if self.link.transport != "tcp":
            self._quiet_at = time.monotonic() + self._timeout_seconds

    def _lost(self) -> Unreachable:
        """Closing matters: an adapter that is unplugged while its port is open comes back under another name."""
        self.close()
        self._failures += 1
        self._retry_at = self._uptime() + min(2 ** min(self._failures, 10), _MOST_BACK_OFF_SECONDS)
        self._cause = f"cannot connect to {self.url}: {self._remedy()}"
        return Unreachable(self._cause)

    def _remedy(self) -> str:
        if self.link.transport != "serial":
            return f"check the address and that Modbus is switched on; {_ONE_CONNECTION}"
        if not Path(self.link.place).exists():
            return "there is no such port; name a USB adapter by its path under /dev/serial/by-id, which stays the same"
        if not os.access(self.link.place, os.R_OK | os.W_OK):
            return "permission denied; add this user to the group dialout"
        return "another program has the port open, or it does not take this baud rate and format"


class ModbusBuses:
    """A gateway's open links. Units at one address share its connection, as many devices take only one."""

    def __init__(self, uptime: Clock = time.monotonic) -> None:
        self._uptime = uptime
        self._open: dict[tuple[str, int], ModbusBus] = {}

    def at(self, url: str) -> ModbusBus:
        """The bus for a URL. Two URLs of one link must agree on its settings."""
        link = parse(url)
        place = os.path.realpath(link.place) if link.transport == "serial" else link.place
        bus = self._open.setdefault((place, link.port), ModbusBus(url, self._uptime))
        if (bus.link.transport, bus.link.baud, bus.link.parity) != (link.transport, link.baud, link.parity):
            raise PeerwattError(f"{bus.url} and {url} are one link, so they need the same settings")
        return bus

    def close(self) -> None:
        """Drops every connection."""
        for bus in self._open.values():
            bus.close()
