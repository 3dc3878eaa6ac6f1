"""MQTT sessions, and the link between gateways and the aggregator.

The broker is trusted with nothing: sessions are clean, and whoever needs a message delivered sends it
again until the other side answers. paho's thread only queues what arrives, so no bad message can end it.
"""

import logging
import queue
import ssl
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from peerwatt_market import messages
from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Endpoint, Section

log = logging.getLogger(__name__)

_MAX_WAITING = 20_000
_MAX_WAITING_AT_HOME = 200


class Tls(Section, frozen=True):
    """PEM files: the authority that signed the broker's certificate, and this client's own certificate."""

    ca: Path
    certificate: Path | None = None
    key: Path | None = None

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise ValueError("certificate and key go together")

    def context(self) -> ssl.SSLContext:
        reading = str(self.ca)
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.certificate:
                reading = f"{self.certificate} with {self.key}"
                context.load_cert_chain(self.certificate, self.key, password="")  # Or OpenSSL would prompt.
        except OSError as error:
            raise PeerwattError(f"cannot use {reading} for TLS: {error.strerror}") from None
        return context


class Broker(Endpoint, frozen=True, kw_only=True):
    tls: Tls | None = None
    username: str | None = None
    password_file: Path | None = None

    def __post_init__(self) -> None:
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")


class Session:
    """A connection that mends itself, and subscribes again each time. It sets `wake` when there is news."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        topics: Sequence[str],
        wake: threading.Event,
        *,
        will: tuple[str, str] | None = None,
        most_waiting: int = _MAX_WAITING_AT_HOME,
    ) -> None:
        self._broker, self._topics, self._wake, self._will = broker, topics, wake, will
        self._inbox: queue.Queue[MQTTMessage] = queue.Queue(most_waiting)
        self.problem: str | None = f"connecting to the broker at {broker}"
        self.connections = 0
        self._client = client = Client(CallbackAPIVersion.VERSION2, client_id=client_id)
        if broker.tls:
            client.tls_set_context(broker.tls.context())
        if broker.username:
            password = files.read_text(broker.password_file).strip("\n") if broker.password_file else None
            client.username_pw_set(broker.username, password)
        if will:
            client.will_set(*will, qos=1, retain=True)
        client.max_queued_messages_set(most_waiting)
        client.reconnect_delay_set(1, 30)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_connect_fail = self._on_connect_fail
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message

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
            if self._will:
                self.publish(*self._will, retain=True)  # A broker keeps the will back after an orderly goodbye.
            self._client.disconnect()
            self._client.loop_stop()

    def publish(self, topic: str, payload: bytes | str, *, retain: bool = False) -> None:
        # Offline, paho would pile messages up in memory and flood the broker with them later.
        if self.problem is None:
            self._client.publish(topic, payload, qos=1, retain=retain)

    def packets(self) -> Iterator[MQTTMessage]:
        for _ in range(self._inbox.qsize()):
            yield self._inbox.get_nowait()

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self.problem = f"the broker at {self._broker} refuses the connection: {reason}"
        else:
            client.subscribe([(topic, 1) for topic in self._topics])

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, reasons: Any, _properties: Any) -> None:
        refused = [topic for topic, reason in zip(self._topics, reasons, strict=False) if reason.is_failure]
        self.connections += 1
        self.problem = f"the broker at {self._broker} refuses {refused[0]}" if refused else None
        self._wake.set()

    def _on_connect_fail(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, but does not pass it on.
        cause = getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error
        self.problem = f"no connection to the broker at {self._broker}: {cause}"

    def _on_disconnect(self, *_: Any) -> None:
        if self.problem is None:
            self.problem = f"no connection to the broker at {self._broker}"
        elif self.connecting or self.problem.startswith("no connection"):
            self.problem = f"the broker at {self._broker} hangs up; does it want TLS, or another client certificate?"

    def _on_message(self, _client: Client, _data: Any, packet: MQTTMessage) -> None:
        if len(packet.payload) > messages.MAX_BYTES:
            log.warning("ignored a message of %d bytes; the limit is %d", len(packet.payload), messages.MAX_BYTES)
            return
        with suppress(queue.Full):  # The sender repeats whatever matters.
            self._inbox.put_nowait(packet)
        self._wake.set()


class Link(Protocol):
    @property
    def problem(self) -> str | None:
        """Why nothing can be sent at the moment; None while connected."""

    @property
    def connecting(self) -> bool:
        """Whether the first attempt is still under way, which is no fault."""

    def listen_to(self, homes: Sequence[int]) -> None: ...

    def send(self, home: int, message: messages.Message) -> None: ...

    def receive(self) -> Iterator[tuple[int, messages.Up | messages.Down]]:
        """The messages that have arrived, each with the home of its topic."""


class MqttLink(Session):
    """A gateway's link if `home` is given, else an aggregator's. One with `zones` hears only whom it listens to."""

    def __init__(
        self, broker: Broker, community: str, home: int | None, wake: threading.Event, zones: Sequence[int] = ()
    ) -> None:
        inward, outward = ("up", "down") if home is None else ("down", "up")
        self._inward, self._outward = f"peerwatt/{community}/{inward}", f"peerwatt/{community}/{outward}"
        super().__init__(
            broker,
            f"peerwatt-{community}-{home or (f'zone-{min(zones)}' if zones else 'all')}",
            [f"{self._inward}/{home or (0 if zones else '+')}"],
            wake,
            most_waiting=_MAX_WAITING if home is None else _MAX_WAITING_AT_HOME,
        )

    def listen_to(self, homes: Sequence[int]) -> None:
        if new := sorted({f"{self._inward}/{home}" for home in homes}.difference(self._topics)):
            self._topics = [*self._topics, *new]
            self._client.subscribe([(topic, 1) for topic in new])  # If offline, connecting does it.

    def send(self, home: int, message: messages.Message) -> None:
        self.publish(f"{self._outward}/{home}", messages.encode(message))

    def receive(self) -> Iterator[tuple[int, messages.Up | messages.Down]]:
        for packet in self.packets():
            try:
                home, message = int(packet.topic.rpartition("/")[2]), messages.decode(bytes(packet.payload))
            except ValueError as error:
                log.warning("ignored a message on %r: %s", packet.topic, error)
            else:
                yield home, message
