"""MQTT sessions, and the link between gateways and the aggregator.

The broker is trusted with nothing: sessions are clean, and whoever needs a message delivered sends it
again until the other side answers. paho's thread only queues what arrives, so no bad message can end it.
"""

import logging
import re
import ssl
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from peerwatt_market.protocol import messages
from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError, SparingLog
from peerwatt_runtime.rate_limits import MUTE_SECONDS, SenderRateLimits
from peerwatt_runtime.settings import Endpoint, Section

log = logging.getLogger(__name__)

_MAX_WAITING = 20_000
_MAX_WAITING_AT_HOME = 200
_MAX_WAITING_BYTES = 64 * 2**20
_TOPICS_A_PACKET = 1000
_HOME = re.compile("[1-9][0-9]{0,8}")
_STRANGERS = "unknown homes"
_EVERY_HOME = "+"  # MQTT's wildcard.
_NO_HOME = "0"  # There is no home 0, but a subscription needs some topic.


class Tls(Section, frozen=True):
    """PEM files: the authority that signed the broker's certificate, and this client's own certificate."""

    ca: Path
    certificate: Path | None = None
    key: Path | None = None

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise ValueError("certificate and key go together")

    def context(self) -> ssl.SSLContext:
        """Loads the files into a context that verifies the broker."""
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
    """Where an MQTT broker is, and how to sign in to it."""

    tls: Tls | None = None
    username: str | None = None
    password_file: Path | None = None

    def __post_init__(self) -> None:
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")


class MqttSession:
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
        self._inbox: deque[MQTTMessage] = deque()
        self._most_waiting, self._waiting_bytes = most_waiting, 0
        self._lock, self._log = threading.RLock(), SparingLog(log)
        self._asked: dict[int | None, Sequence[str]] = {}  # Topics that the broker has yet to grant, by packet.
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
        """Whether the first attempt to connect is still under way, which is no fault."""
        return (self.problem or "").startswith("connecting")

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keeps the connection up, from a thread, until the block ends."""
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
        """Sends a message if the session is connected, and otherwise drops it."""
        # Offline, paho would pile messages up in memory and flood the broker with them later.
        if self.problem is None:
            self._client.publish(topic, payload, qos=1, retain=retain)

    def packets(self) -> Iterator[MQTTMessage]:
        """Takes the packets that have arrived since the last call, oldest first."""
        with self._lock:
            arrived, self._inbox, self._waiting_bytes = self._inbox, deque(), 0
        return iter(arrived)

    def _subscribe(self, topics: Sequence[str]) -> None:
        """Offline it does nothing, as connecting subscribes to all."""
        for start in range(0, len(topics), _TOPICS_A_PACKET):
            some = topics[start : start + _TOPICS_A_PACKET]
            _, packet = self._client.subscribe([(topic, 1) for topic in some])
            self._asked[packet] = some

    def _on_connect(self, _client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self.problem = f"the broker at {self._broker} refuses the connection: {reason}"
        else:
            with self._lock:
                self._asked.clear()
                self._subscribe(self._topics)

    def _on_subscribe(self, _client: Client, _data: Any, packet: int, reasons: Any, _properties: Any) -> None:
        with self._lock:
            topics = self._asked.pop(packet, ())
        refused = [topic for topic, reason in zip(topics, reasons, strict=False) if reason.is_failure]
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
        with self._lock:
            self._queue(packet)

    def _queue(self, packet: MQTTMessage) -> None:
        if (size := len(packet.payload)) > messages.MAX_BYTES:
            self._log.tell(packet.topic[:100], f"ignored a message of {size} bytes; the limit is {messages.MAX_BYTES}")
        elif len(self._inbox) < self._most_waiting and self._waiting_bytes + size <= _MAX_WAITING_BYTES:
            self._inbox.append(packet)  # Otherwise it is dropped: the sender repeats whatever matters.
            self._waiting_bytes += size
            self._wake.set()


class Link(Protocol):
    """What carries messages between gateways and their aggregator. It may lose any of them."""

    @property
    def problem(self) -> str | None:
        """Why nothing can be sent at the moment; None while connected."""

    @property
    def connecting(self) -> bool:
        """Whether the first attempt is still under way, which is no fault."""

    def listen_to(self, homes: Sequence[int]) -> None:
        """Names an aggregator's homes."""

    def send(self, home: int, message: messages.Message) -> None:
        """Sends a message on a home's topic: to that home from an aggregator, or from it at a gateway."""

    def receive(self) -> Iterator[tuple[int, messages.Up | messages.Down]]:
        """Yields the messages that have arrived, each with the home of its topic."""


class MqttLink(MqttSession):
    """A gateway's link if `home` is given, else an aggregator's. One with `zones` hears only whom it listens to.

    A broker has one queue for a client, and when that is full it drops messages whoever sent them. So an aggregator
    does not just discard a flood: it unsubscribes from the home for a while.
    """

    def __init__(
        self, broker: Broker, community: str, home: int | None, wake: threading.Event, zones: Sequence[int] = ()
    ) -> None:
        inward, outward = ("up", "down") if home is None else ("down", "up")
        self._inward, self._outward = f"peerwatt/{community}/{inward}", f"peerwatt/{community}/{outward}"
        self._shares = SenderRateLimits() if home is None else None
        self._homes: set[str] = set()
        self._hears_all = not zones
        if home:
            client, first_topic = str(home), str(home)
        elif zones:
            client, first_topic = f"zone-{min(zones)}", _NO_HOME
        else:
            client, first_topic = "all", _EVERY_HOME
        super().__init__(
            broker,
            f"peerwatt-{community}-{client}",
            [f"{self._inward}/{first_topic}"],
            wake,
            most_waiting=_MAX_WAITING if home is None else _MAX_WAITING_AT_HOME,
        )

    def listen_to(self, homes: Sequence[int]) -> None:
        """Names an aggregator's homes, each of which then has a share of its own."""
        with self._lock:
            if (named := set(map(str, homes))) != self._homes:
                self._homes = named
                self._subscribe_anew()

    def send(self, home: int, message: messages.Message) -> None:
        """Publishes a message on a home's topic, if the session is connected."""
        self.publish(f"{self._outward}/{home}", messages.encode(message))

    def receive(self) -> Iterator[tuple[int, messages.Up | messages.Down]]:
        """Yields the valid messages that have arrived, each with its home, and logs the others."""
        if self._shares:
            with self._lock:
                muted = len(self._shares.muted)
                self._shares.renew()
                if len(self._shares.muted) < muted:
                    self._subscribe_anew()
        for packet in self.packets():
            home = int(packet.topic.rpartition("/")[2])
            try:
                message = messages.decode(bytes(packet.payload))
            except ValueError as error:
                with self._lock:
                    self._log.tell(f"home {home}", f"ignored a message: {error}")
            else:
                yield home, message

    def _queue(self, packet: MQTTMessage) -> None:
        name = packet.topic.rpartition("/")[2]
        is_home = _HOME.fullmatch(name) is not None
        # A home that has just joined is heard before it is known. Such homes have one share between them.
        sender = name if name in self._homes or (is_home and not self._homes) else _STRANGERS
        if self._shares and sender in self._shares.muted:
            return
        if self._shares and not self._shares.admit(sender, len(packet.payload)):
            subject = sender if sender == _STRANGERS else f"home {sender}"
            self._log.tell(subject, f"too many messages, so none is heard for {MUTE_SECONDS} s")
            self._subscribe_anew()
        elif is_home:
            super()._queue(packet)
        else:
            self._log.tell(_STRANGERS, f"ignored a message for {name!r:.40}, which is no home's number")

    def _subscribe_anew(self) -> None:
        muted = self._shares.muted.keys() if self._shares else set()
        wildcard = self._hears_all and not (muted and self._homes)
        names = {_EVERY_HOME} if wildcard else {_NO_HOME} | (self._homes - muted)
        old, self._topics = set(self._topics), sorted(f"{self._inward}/{name}" for name in names)
        self._subscribe([topic for topic in self._topics if topic not in old])
        gone = sorted(old.difference(self._topics))
        for start in range(0, len(gone), _TOPICS_A_PACKET):
            self._client.unsubscribe(gone[start : start + _TOPICS_A_PACKET])
