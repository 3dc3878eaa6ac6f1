import json
import threading
from contextlib import ExitStack

import pytest

from peerwatt_edge import gateway, settings
from peerwatt_edge.devices.override import Override
from peerwatt_edge.meters.topics import MeterTopics, Topic, TopicCache, TopicMeter
from peerwatt_market.protocol.messages import Statement
from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.mqtt import Broker, MqttSession
from tests.support import gateways, servers
from tests.support.community import CALENDAR, DAY
from tests.support.meters import simulated
from tests.support.node import embedded

NOON = DAY.start + 24


@pytest.mark.parametrize(
    ("payload", "key", "value"),
    [
        (b"12.5", None, 12_500),
        (b" 0\n", None, 0),
        (b'{"ENERGY": {"Total": "1.5"}}', "ENERGY.Total", 1500),
        (b'{"1.8.0": 2}', "1.8.0", 2000),
        *((payload, None, None) for payload in (b"unavailable", b"", b"nan", b"1e999", b"1,5", b"\xff")),
        *((payload, "a", None) for payload in (b'{"a": null}', b'{"a": true}', b"{}", b"[1]", b"7", b'"a"', b"{")),
    ],
)
def test_a_payload_is_a_number_or_nothing_and_never_a_zero_by_default(payload, key, value):
    assert Topic(topic="t", key=key, scale=1000).value(payload) == value


def test_topics_are_summed_and_believed_only_while_their_publisher_lives():
    uptime = [50]
    cache = TopicCache(lambda: uptime[0])
    day, night, power = (Topic(topic=name) for name in ("day", "night", "power"))
    meter = TopicMeter(cache, MeterTopics(import_wh=(day, night), power_w=(power,)))
    cache.store("day", b"100", retained=True)
    with pytest.raises(PeerwattError, match="nothing new on the topic day"):
        meter.read()
    cache.store("power", b"-7", retained=False)
    assert (meter.read().import_wh, meter.read().missing["import_wh"]) == (None, "the topic night holds no value")
    cache.store("night", b"20", retained=True)
    uptime[0] += 600
    assert (meter.read().import_wh, meter.read().power_w, meter.read().uptime) == (120, -7, 50)
    uptime[0] += 1
    with pytest.raises(PeerwattError, match="nothing new"):
        meter.read()


class SmartHome:
    """A gateway on the test's thread. One Mosquitto is both the community's broker and the home's."""

    def __init__(self, stack, folder):
        self.stack, self.folder, self.clock = stack, folder, FileClock(folder / "clock")
        self.deployed, self.port = stack.enter_context(embedded(folder)), stack.enter_context(servers.mosquitto(folder))
        self.aggregator = stack.enter_context(gateways.listening(self.port, self.deployed.deployment))
        self.assistant = MqttSession(Broker(port=self.port), "", ["#"], threading.Event())
        stack.enter_context(self.assistant.running())
        servers.until(lambda: self.assistant.problem is None)
        self.heard, self.running = {}, stack.enter_context(ExitStack())

    def start(self, meter, **more):
        path = gateways.settings_file(
            self.folder, self.deployed, self.port, meter, home_broker={"port": self.port}, **more
        )
        self.settings = settings.load(path)
        self.gateway = self.running.enter_context(gateway.running(self.settings, threading.Event()))

    def hear(self):
        self.heard |= {packet.topic: packet.payload.decode() for packet in self.assistant.packets()}
        return self.heard

    def until(self, condition):
        def step():
            self.gateway.step()
            self.aggregator.listen()
            self.hear()
            return condition()

        return servers.until(step, 20)

    def entities(self):
        found = {topic: json.loads(payload) for topic, payload in self.heard.items() if topic.endswith("/config")}
        return {topic.split("/")[3]: entity for topic, entity in found.items()}

    def shown(self, key):
        """What Home Assistant would make of an entity's topic and template."""
        entity = self.entities().get(key)
        if entity and entity["state_topic"] in self.heard:
            assert entity["value_template"] == f"{{{{ value_json.{key} }}}}"
            return json.loads(self.heard[entity["state_topic"]])[key]
        return None


@pytest.fixture
def smart_home(tmp_path):
    with ExitStack() as stack:
        yield SmartHome(stack, tmp_path)


def test_a_p1_readers_counters_become_a_signed_reading(smart_home):
    def topics(*keys):
        return [{"topic": "p1", "key": key, "scale": 1000} for key in keys]

    def publish(time, **counters):
        smart_home.clock.set(time)
        smart_home.assistant.publish("p1", json.dumps(counters))
        # Messages keep their order, so once the gateway has answered this one, it has the counters too.
        smart_home.heard.clear()
        smart_home.assistant.publish("homeassistant/status", "online")
        smart_home.until(lambda: smart_home.shown("verification"))

    smart_home.clock.set(CALENDAR.start(NOON) - 10)
    meter = {"topics": {"import_wh": topics("in1", "in2"), "export_wh": topics("out")}}
    smart_home.start(meter, equipment={"solar_wp": 3000}, home_assistant={"currency": "EUR"})
    smart_home.until(lambda: smart_home.shown("verification"))
    for time, (low, high, out) in ((CALENDAR.start(NOON), (1, 2, 3)), (CALENDAR.end(NOON), (1.25, 2.5, 3.1))):
        publish(time, in1=low, in2=high, out=out)
        smart_home.clock.set(time + 10)
        smart_home.gateway.step()
    assert smart_home.until(lambda: smart_home.aggregator.readings.get(NOON)).reading.energy_wh == 650


def test_home_assistant_finds_the_gateway_with_the_classes_of_its_energy_dashboard(smart_home):
    smart_home.deployed.publish()
    with simulated(smart_home.folder, start=CALENDAR.start(DAY.start), solar_profile="sunspec") as home:
        solar = {"url": home.url, "unit": 3, "profile": "sunspec"}
        devices = {"url": home.url, "unit": 2}
        smart_home.start(home.url, home_assistant={"currency": "EUR"}, solar_meter=solar, devices=devices)
        assert smart_home.until(lambda: smart_home.shown("power")) > 0
        classes = {
            key: tuple(entity.get(name) for name in ("device_class", "state_class", "unit_of_measurement"))
            for key, entity in smart_home.entities().items()
        }
        assert classes["power"] == ("power", "measurement", "W")
        for key in ("from_neighbours", "from_grid", "to_neighbours", "to_grid", "solar"):
            assert classes[key] == ("energy", "total_increasing", "kWh")
        assert (classes["balance"], classes["local_price"][2]) == (("monetary", "total", "EUR"), "EUR/kWh")
        assert (smart_home.shown("verification"), smart_home.shown("balance"), smart_home.shown("local_price")) == (
            "waiting",
            100,
            None,
        )

        home.wait(1800)
        signed = smart_home.until(lambda: smart_home.aggregator.readings.get(DAY.start))
        used_wh = signed.reading.energy_wh
        assert signed.solar_wh == 0
        line = smart_home.deployed.settle(DAY.start, [], [used_wh, -used_wh, 0])[0]
        smart_home.aggregator.link.send(1, Statement(0, [line.pack()], smart_home.deployed.contracts.connection.head()))
        smart_home.until(lambda: home.wait(10) or smart_home.shown("verification") == "verified")
        shown = [
            smart_home.shown(key) for key in ("imported", "from_neighbours", "from_grid", "local_price", "balance")
        ]
        assert shown == [used_wh / 1000, used_wh / 1000, 0, 0.2, round(100 - 0.2 * used_wh / 1000, 2)]

        switch = smart_home.entities()["override"]
        smart_home.assistant.publish(switch["command_topic"], "ON")
        smart_home.until(lambda: smart_home.shown("override") == "ON")
        assert Override(smart_home.settings.database).is_on(home.clock() + 23 * 3600)

        smart_home.heard.clear()
        smart_home.assistant.publish("homeassistant/status", "online")
        smart_home.until(lambda: smart_home.shown("power"))
        assert smart_home.heard[switch["availability_topic"]] == "online"
        smart_home.running.close()
        servers.until(lambda: smart_home.hear()[switch["availability_topic"]] == "offline", 10)
