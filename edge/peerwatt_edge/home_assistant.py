"""Shows the gateway in Home Assistant, by MQTT discovery on the home's own broker."""

from dataclasses import dataclass

import msgspec

from peerwatt_edge.readings.totals import EnergyTotals
from peerwatt_edge.settings import HomeAssistantSettings
from peerwatt_market.units import currency, kwh, per_kwh
from peerwatt_runtime.mqtt import MqttSession

VERIFICATION = "waiting", "verified", "unsealed", "disputed"

_ENERGIES = {
    "imported": "Energy imported",
    "exported": "Energy exported",
    "from_neighbours": "Energy from neighbours",
    "from_grid": "Energy from the grid",
    "to_neighbours": "Energy to neighbours",
    "to_grid": "Energy to the grid",
}
_POWER = {"device_class": "power", "state_class": "measurement", "unit_of_measurement": "W"}
_ENERGY = {"device_class": "energy", "state_class": "total_increasing", "unit_of_measurement": "kWh"}


@dataclass(frozen=True)
class GatewayTopics:
    """The gateway's topics on the home's broker."""

    settings: HomeAssistantSettings
    community: str
    home: int

    @property
    def device(self) -> str:
        """The gateway's id in Home Assistant, with which each of its topics begins."""
        return f"peerwatt-{self.community}-{self.home}"

    @property
    def birth(self) -> str:
        """The topic on which Home Assistant says that it has started."""
        return f"{self.settings.discovery_prefix}/status"

    def topic(self, leaf: str) -> str:
        """The full name of one of the gateway's own topics."""
        return f"{self.device}/{leaf}"


@dataclass(frozen=True)
class LiveValues:
    """What the gateway shows of this moment. The balance is in billionths of the currency."""

    power_w: int | None
    solar_w: int | None
    balance: int | None
    verification: str
    overridden: bool
    problems: dict[str, str]


class HomeAssistant:
    """Announces the gateway's entities, publishes their state, and hears the override switch."""

    def __init__(
        self, session: MqttSession, topics: GatewayTopics, totals: EnergyTotals, *, solar: bool, devices: bool
    ) -> None:
        self._session, self._topics, self._totals = session, topics, totals
        self._solar, self._devices = solar, devices
        self._announced = 0  # In which connection.

    def hear(self, topic: str, payload: bytes, *, retained: bool) -> bool | None:
        """Returns the position of the override switch, if this message moves it."""
        if topic == self._topics.birth:
            self._announced = 0
        # A retained command would come back with every connection.
        if topic == self._topics.topic("override") and not retained:
            return {b"ON": True, b"OFF": False}.get(payload)
        return None

    @property
    def is_due(self) -> bool:
        """Whether the entities have yet to be announced on this connection."""
        return self._session.problem is None and self._announced != self._session.connections

    def show(self, live: LiveValues) -> None:
        """Publishes the state, and first the entities if they are due."""
        topics, totals = self._topics, self._totals
        if self.is_due:
            self._announced = self._session.connections
            for (kind, key), entity in self._entities().items():
                topic = f"{topics.settings.discovery_prefix}/{kind}/{topics.device}/{key}/config"
                self._session.publish(topic, msgspec.json.encode(self._common(key) | entity), retain=True)
            self._session.publish(topics.topic("availability"), "online", retain=True)
        # A sum that is still being added up would look like a meter that was reset. Null shows as unknown.
        ready = totals.catch_up()
        state = {
            **{key: kwh(totals.energy_wh[key]) if ready else None for key in (*_ENERGIES, "solar")},
            "power": live.power_w,
            "solar_power": live.solar_w,
            "local_price": None if totals.local_price is None else per_kwh(totals.local_price),
            "balance": None if live.balance is None else round(currency(live.balance), 2),
            "verification": live.verification,
            "override": "ON" if live.overridden else "OFF",
            "problem": "ON" if live.problems else "OFF",
            "problems": live.problems,
        }
        self._session.publish(topics.topic("state"), msgspec.json.encode(state))

    def _common(self, key: str) -> dict[str, object]:
        topics = self._topics
        return {
            "unique_id": f"{topics.device}-{key}",
            "state_topic": topics.topic("state"),
            "value_template": f"{{{{ value_json.{key} }}}}",
            "availability_topic": topics.topic("availability"),
            "device": {"identifiers": [topics.device], "name": f"Peerwatt home {topics.home}", "model": "Gateway"},
            "origin": {"name": "Peerwatt"},
        }

    def _entities(self) -> dict[tuple[str, str], dict[str, object]]:
        money, topics = self._topics.settings.currency, self._topics
        sensors: dict[str, dict[str, object]] = {
            "power": {"name": "Power", **_POWER},
            **{key: {"name": name, **_ENERGY} for key, name in _ENERGIES.items()},
            "local_price": {"name": "Local price", "state_class": "measurement", "unit_of_measurement": f"{money}/kWh"},
            "balance": {
                "name": "Balance",
                "device_class": "monetary",
                "state_class": "total",
                "unit_of_measurement": money,
            },
            "verification": {"name": "Statement", "device_class": "enum", "options": VERIFICATION},
        }
        if self._solar:
            sensors["solar_power"] = {"name": "Solar power", **_POWER}
            sensors["solar"] = {"name": "Solar energy", **_ENERGY}
        entities = {("sensor", key): sensor for key, sensor in sensors.items()}
        entities["binary_sensor", "problem"] = {
            "name": "Problem",
            "device_class": "problem",
            "entity_category": "diagnostic",
            "json_attributes_topic": topics.topic("state"),
            "json_attributes_template": "{{ value_json.problems | tojson }}",
        }
        if self._devices:
            entities["switch", "override"] = {"name": "Ignore the plan", "command_topic": topics.topic("override")}
        return entities
