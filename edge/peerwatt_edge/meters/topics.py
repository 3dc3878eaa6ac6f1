"""Values from the home's own MQTT broker, as evcc, Home Assistant and P1 readers publish them."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from peerwatt_edge.meters.values import MeterValues, whole
from peerwatt_market.protocol.nesting import shallow
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Section

_SILENT_SECONDS = 600


class Topic(Section, frozen=True, kw_only=True):
    """A bare number, or with `key` a field of a JSON object. Dots in a key go down into nested objects."""

    topic: Annotated[str, Meta(min_length=1)]
    key: str | None = None
    scale: float = 1

    def __post_init__(self) -> None:
        if set("+#\0") & set(self.topic):
            raise ValueError(f"{self.topic!r} must name one topic, without + or #")

    def value(self, payload: bytes) -> float | None:
        """None for anything but a number, such as Home Assistant's "unavailable"."""
        try:
            found: Any = payload if self.key is None else _field(msgspec.json.decode(shallow(payload)), self.key)
            number = math.nan if isinstance(found, bool) else float(found) * self.scale
        except (ValueError, TypeError, LookupError, OverflowError):
            return None
        return number if abs(number) < 1e15 else None


def _field(table: Any, key: str) -> Any:
    if key in table:  # OBIS codes have dots of their own.
        return table[key]
    first, rest = key.split(".", 1)
    return _field(table[first], rest)


class Topics(Section, frozen=True, kw_only=True):
    """Each quantity is the sum of its topics: a P1 port has a counter for each tariff."""

    import_wh: tuple[Topic, ...] = ()
    export_wh: tuple[Topic, ...] = ()
    power_w: tuple[Topic, ...] = ()
    resolution_wh: Annotated[int, Meta(ge=1, le=10_000)] = 1

    def all(self) -> tuple[Topic, ...]:
        return *self.import_wh, *self.export_wh, *self.power_w


class TopicCache:
    """The latest payload of each topic, and when it came."""

    def __init__(self, uptime: Clock) -> None:
        self._uptime = uptime
        self._payloads: dict[str, bytes] = {}
        self._heard: dict[str, float] = {}

    def post(self, topic: str, payload: bytes, *, retained: bool) -> None:
        self._payloads[topic] = payload
        if not retained:  # A retained message may be years old.
            self._heard[topic] = self._uptime()

    def clear(self) -> None:
        self._payloads.clear()
        self._heard.clear()

    def value(self, topic: Topic) -> float | None:
        return topic.value(self._payloads.get(topic.topic, b""))

    def heard(self, topics: Sequence[Topic], within_seconds: float) -> float:
        """When any of them last came. Many publish a value only when it changes, so one vouches for the rest."""
        heard = max(self._heard.get(topic.topic, -math.inf) for topic in topics)
        if self._uptime() - heard > within_seconds:
            raise PeerwattError(f"nothing new on the topic {topics[0].topic}; is its publisher running?")
        return heard


class TopicMeter:
    def __init__(self, board: TopicCache, topics: Topics) -> None:
        self._board, self._topics = board, topics

    def read(self) -> MeterValues:
        topics, missing = self._topics, {}
        heard = self._board.heard(topics.all(), _SILENT_SECONDS)

        def total(name: str, parts: Sequence[Topic]) -> int | None:
            values = {part: self._board.value(part) for part in parts}
            unknown = [part.topic for part, value in values.items() if value is None]
            result = None if unknown or not parts else whole(sum(value or 0 for value in values.values()))
            if result is not None and (result >= 0 or name == "power_w"):
                return result
            missing[name] = f"the topic {(unknown or [parts[0].topic])[0]} holds no value" if parts else "no topic"
            return None

        return MeterValues(
            total("import_wh", topics.import_wh),
            total("export_wh", topics.export_wh),
            total("power_w", topics.power_w),
            resolution_wh=topics.resolution_wh,
            missing=missing,
            uptime=heard,
        )
