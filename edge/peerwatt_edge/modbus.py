"""One Modbus connection, with one request at a time."""

import logging
from collections.abc import Callable
from typing import Literal
from urllib.parse import urlsplit

from pymodbus import ModbusException
from pymodbus.client import ModbusTcpClient
from pymodbus.pdu import ModbusPDU

from peerwatt_runtime.errors import PeerwattError

# Every failure becomes a PeerwattError, so pymodbus's own log would only say it twice.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_TIMEOUT_SECONDS = 3


def parse(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.scheme == "tcp" and parts.hostname:
            return parts.hostname, parts.port or 502
    except ValueError:
        pass
    raise ValueError(f"{url!r} is not a Modbus link; write it like tcp://192.168.1.20:502")


class Bus:
    def __init__(self, url: str) -> None:
        host, port = parse(url)
        self.url = url
        self._client = ModbusTcpClient(host, port=port, timeout=_TIMEOUT_SECONDS, retries=0)

    def read(self, unit: int, function: Literal[3, 4], address: int, count: int) -> bytes:
        read = self._client.read_input_registers if function == 4 else self._client.read_holding_registers
        answer = self._ask(unit, address, lambda: read(address, count=count, device_id=unit))
        if len(answer.registers) != count:
            raise PeerwattError(f"unit {unit} at {self.url} sent {len(answer.registers)} of {count} registers")
        return b"".join(register.to_bytes(2) for register in answer.registers)

    def write(self, unit: int, address: int, data: bytes) -> None:
        registers = [int.from_bytes(data[i : i + 2]) for i in range(0, len(data), 2)]
        self._ask(unit, address, lambda: self._client.write_registers(address, registers, device_id=unit))

    def close(self) -> None:
        self._client.close()

    def _ask(self, unit: int, address: int, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        if not self._client.connect():
            raise PeerwattError(f"cannot connect to {self.url}")
        try:
            answer = request()
        except (ModbusException, OSError):
            self.close()  # A late answer must not be taken for that of the next request.
            raise PeerwattError(f"no answer from unit {unit} at {self.url}") from None
        if answer.isError():
            raise PeerwattError(
                f"unit {unit} at {self.url} refuses register {address} (Modbus exception {answer.exception_code})"
            )
        return answer
