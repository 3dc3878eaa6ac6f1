"""The Mosquitto role's own settings and topic rules, on a real Mosquitto."""

import getpass
import queue
import ssl
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime

import jinja2
import pytest
from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from peerwatt_fleet import authority
from peerwatt_runtime.mqtt import Tls
from peerwatt_runtime.ports import free_ports
from tests.deploy.certificates import key_text, new_key
from tests.support import servers

TEMPLATES = servers.ROOT / "ansible/roles/mosquitto/templates"


class Broker:
    def __init__(self, folder):
        self.folder, self.certs, (self.port,) = folder, folder / "certs", free_ports(1)
        authority.create(self.certs, datetime.now(UTC))
        self.authority = authority.Authority(self.certs, datetime.now(UTC))
        own = self.certify("server-mqtt", ["127.0.0.1"])
        own.certificate.rename(self.certs / "broker.pem")
        own.key.rename(self.certs / "broker.key")
        for name in ("mosquitto.conf", "peerwatt.acl"):
            template = jinja2.Template((TEMPLATES / f"{name}.j2").read_text(), keep_trailing_newline=True)
            text = template.render(peerwatt_mqtt_port=f"{self.port} 127.0.0.1")
            (folder / name).write_text(text.replace("/etc/mosquitto", str(folder)))
        with (folder / "mosquitto.conf").open("a") as file:
            file.write(f"user {getpass.getuser()}\n")

    def certify(self, name, hosts=(), by=None):
        key = new_key()
        path, _ = (by or self.authority).certify(name, key.public_key(), hosts)
        path.with_suffix(".key").write_text(key_text(key))
        return Tls(self.certs / "ca.pem", path, path.with_suffix(".key"))

    def running(self):
        return servers.process([servers.tool("mosquitto"), "-c", self.folder / "mosquitto.conf"], self.port)

    @contextmanager
    def client(self, tls, client_id=""):
        peer = Peer(tls, client_id)
        peer.client.connect("127.0.0.1", self.port)
        peer.client.loop_start()
        try:
            if peer.events.get(timeout=20) != "Success":
                raise ConnectionRefusedError
            yield peer
        finally:
            peer.client.disconnect()
            peer.client.loop_stop()

    def admits(self, tls):
        try:
            with self.client(tls):
                return True
        except (ConnectionError, ssl.SSLError):
            return False


class Peer:
    """It speaks MQTT 5, in which the broker says when it refuses a message."""

    def __init__(self, tls, client_id):
        self.events, self.topics = queue.Queue(), queue.Queue()
        self.client = client = Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=MQTTv5, reconnect_on_failure=False
        )
        client.tls_set_context(tls.context())
        client.on_connect = client.on_publish = lambda *given: self.events.put(str(given[3]))
        client.on_subscribe = lambda *_: self.events.put("subscribed")
        client.on_disconnect = lambda *_: self.events.put("disconnected")
        client.on_message = lambda *given: self.topics.put(given[2].topic)

    def subscribe(self, topic):
        self.client.subscribe(topic, 1)
        assert self.events.get(timeout=20) == "subscribed"

    def publish(self, topic):
        self.client.publish(topic, b"x", 1)
        return self.events.get(timeout=20)


@pytest.fixture
def broker(tmp_path):
    return Broker(tmp_path)


@pytest.fixture
def peers(broker):
    """The aggregator and homes 1 and 2, each listening to all that it can."""
    with broker.running(), ExitStack() as stack:
        found = [stack.enter_context(broker.client(broker.certify(name))) for name in ("aggregator", "1", "2")]
        for peer in found:
            peer.subscribe("#")
        yield found


def test_a_gateway_cannot_publish_as_another_or_as_the_aggregator(peers):
    aggregator, one, _ = peers
    for topic in ("peerwatt/c/up/2", "peerwatt/c/up/11", "peerwatt/c/up/1/2", "peerwatt/c/down/2", "peerwatt/c/down/1"):
        assert one.publish(topic) == "Not authorized"
    assert one.publish("peerwatt/c/up/1") == "Success"
    assert aggregator.topics.get(timeout=20) == "peerwatt/c/up/1"


def test_a_gateway_cannot_read_what_is_anothers(peers):
    aggregator, one, two = peers
    one.subscribe("peerwatt/c/down/2")
    assert two.publish("peerwatt/c/up/2") == aggregator.publish("peerwatt/c/down/2") == "Success"
    assert two.topics.get(timeout=20) == "peerwatt/c/down/2"
    aggregator.publish("peerwatt/c/down/1")
    assert one.topics.get(timeout=20) == "peerwatt/c/down/1"  # Messages come in order, so none came before it.


def test_a_gateway_cannot_push_the_aggregator_off_by_its_client_id(broker):
    ours, theirs = broker.certify("aggregator"), broker.certify("1")
    with broker.running(), broker.client(ours, "aggregator") as aggregator, broker.client(theirs, "aggregator") as one:
        one.subscribe("peerwatt/c/down/1")
        assert aggregator.publish("peerwatt/c/down/1") == "Success"


def test_a_revoked_gateway_is_refused_and_its_neighbour_is_not(broker):
    one, two = broker.certify("1"), broker.certify("2")
    with broker.running():
        assert broker.admits(two)
    broker.authority.revoke("2")
    with broker.running():
        assert (broker.admits(one), broker.admits(two)) == (True, False)


def test_only_this_authoritys_client_certificates_are_admitted(broker, tmp_path):
    authority.create(tmp_path / "other", datetime.now(UTC))
    foreign = broker.certify("1", by=authority.Authority(tmp_path / "other", datetime.now(UTC)))
    for_a_server, none = broker.certify("server-https", ["127.0.0.1"]), Tls(broker.certs / "ca.pem")
    with broker.running():
        assert [broker.admits(tls) for tls in (foreign, for_a_server, none, broker.certify("1"))] == [0, 0, 0, 1]
