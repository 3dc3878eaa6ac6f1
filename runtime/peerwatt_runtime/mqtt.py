"""The MQTT link between gateways and the aggregator.

The broker is trusted with nothing: sessions are clean, and whoever needs a message delivered sends it
again until the other side answers. paho's thread only queues what arrives, so no bad message can end it.
"""

import logging
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from peerwatt_market import messages
from peerwatt_runtime.settings import Endpoint

log = logging.getLogger(__name__)

_MAX_WAITING = 20_000


class Link(Protocol):
    @property
    def problem(self) -> str | None:
        """Why nothing can be sent at the moment; None while connected."""

    @property
    def connecting(self) -> bool:
        """Whether the first attempt is still under way, which is no fault."""

    def send(self, home: int, message: messages.Message) -> None: ...

    def receive(self) -> Iterator[tuple[int, messages.Up | messages.Down]]:
        """The messages that have arrived, each with the home of its topic."""


class MqttLink:
    """A gateway's link if `home` is given, else the aggregator's. It sets `wake` when there is news."""

    def __init__(self, broker: Endpoint, community: str, home: int | None, wake: threading.Event) -> None:
        inward, outward = ("up", "down") if home is None else ("down", "up")
        self._subscription = f"peerwatt/{community}/{inward}/{home or '+'}"
        self._outward = f"peerwatt/{community}/{outward}"
        self._broker = broker
        self._wake = wake
        self._inbox: queue.Queue[MQTTMessage] = queue.Queue(_MAX_WAITING)
        self.problem: str | None = f"connecting to the broker at {broker}"
        self._client = Client(CallbackAPIVersion.VERSION2, client_id=f"peerwatt-{community}-{home or 'all'}")
        self._client.max_queued_messages_set(_MAX_WAITING)
        self._client.reconnect_delay_set(1, 30)
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = self._on_subscribe
        self._client.on_connect_fail = self._on_lost
        self._client.on_disconnect = self._on_lost
        self._client.on_message = self._on_message

    @property
    def connecting(self) -> bool:
        return (self.problem or "").startswith("connecting")

    @contextmanager
    def running(self) -> Iterator[None]:
        self._client.connect_async(self._broker.host, self._broker.port)
        self._client.loop_start()
        try:
            yield
        finally:
            self._client.disconnect()
            self._client.loop_stop()

    def send(self, home: int, message: messages.Message) -> None:
        # Offline, paho would pile messages up in memory and flood the broker with them later.
        if self.problem is None:
            self._client.publish(f"{self._outward}/{home}", messages.encode(message), qos=1)

    def receive(self) -> Iterator[tuple[int, messages.Up | messages.Down]]:
        for _ in range(self._inbox.qsize()):
            packet = self._inbox.get_nowait()
            try:
                home, message = int(packet.topic.rpartition("/")[2]), messages.decode(bytes(packet.payload))
            except ValueError as error:
                log.warning("ignored a message on %r: %s", packet.topic, error)
            else:
                yield home, message

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self.problem = f"the broker at {self._broker} refuses the connection: {reason}"
        else:
            client.subscribe(self._subscription, qos=1)

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, reasons: Any, _properties: Any) -> None:
        refused = reasons[0].is_failure
        self.problem = f"the broker at {self._broker} refuses {self._subscription}" if refused else None
        self._wake.set()

    def _on_lost(self, *_: Any) -> None:
        if self.problem is None or self.connecting:
            self.problem = f"no connection to the broker at {self._broker}"

    def _on_message(self, _client: Client, _data: Any, packet: MQTTMessage) -> None:
        if len(packet.payload) > messages.MAX_BYTES:
            log.warning("ignored a message of %d bytes; the limit is %d", len(packet.payload), messages.MAX_BYTES)
            return
        with suppress(queue.Full):  # The sender repeats whatever matters.
            self._inbox.put_nowait(packet)
        self._wake.set()
