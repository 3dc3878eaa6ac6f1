"""Values from the home's own MQTT broker, as evcc, Home Assistant and P1 readers publish them."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from peerwatt_edge.meters.values import MeterValues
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
        """The scaled number in a payload; None for anything else, such as Home Assistant's "unavailable"."""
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


class MeterTopics(Section, frozen=True, kw_only=True):
    """Where a meter's values are published.

    Each quantity is the sum of its topics: a P1 port has a counter for each tariff.
    """

    import_wh: tuple[Topic, ...] = ()
    export_wh: tuple[Topic, ...] = ()
    power_w: tuple[Topic, ...] = ()
    resolution_wh: Annotated[int, Meta(ge=1, le=10_000)] = 1

    def all(self) -> tuple[Topic, ...]:
        """The topics of import, export and power, in that order."""
        return *self.import_wh, *self.export_wh, *self.power_w


class TopicCache:
    """The latest payload of each topic, and when it came."""

    def __init__(self, uptime: Clock) -> None:
        self._uptime = uptime
        self._payloads: dict[str, bytes] = {}
        self._seen_at: dict[str, float] = {}

    def store(self, topic: str, payload: bytes, *, retained: bool) -> None:
        """Keeps a topic's payload. Only one that is not retained shows that its publisher is alive."""
        self._payloads[topic] = payload
        if not retained:  # A retained message may be years old.
            self._seen_at[topic] = self._uptime()

    def clear(self) -> None:
        """Forgets everything, as when the connection has been lost."""
        self._payloads.clear()
        self._seen_at.clear()

    def value(self, topic: Topic) -> float | None:
        """The number in a topic's latest payload; None if there is none."""
        return topic.value(self._payloads.get(topic.topic, b""))

    def last_seen(self, topics: Sequence[Topic], within_seconds: float) -> float:
        """The uptime at which any of the topics last came. It raises if that is over `within_seconds` ago.

        Many publish a value only when it changes, so one topic vouches for the rest.
        """
        seen_at = max(self._seen_at.get(topic.topic, -math.inf) for topic in topics)
        if self._uptime() - seen_at > within_seconds:
            raise PeerwattError(f"nothing new on the topic {topics[0].topic}; is its publisher running?")
        return seen_at


class TopicMeter:
    """A meter that is read from the latest messages on its topics."""

    def __init__(self, cache: TopicCache, topics: MeterTopics) -> None:
        self._cache, self._topics = cache, topics

    def read(self) -> MeterValues:
        """The sums of the topics, timed by the latest message. It raises after ten silent minutes."""
        topics = self._topics
        missing: dict[str, str] = {}
        seen_at = self._cache.last_seen(topics.all(), _SILENT_SECONDS)

        def total(name: str, parts: Sequence[Topic]) -> int | None:
            if not parts:
                missing[name] = "no topic"
                return None
            values = {part: self._cache.value(part) for part in parts}
            unknown = [part for part, value in values.items() if value is None]
            result = round(sum(value or 0 for value in values.values()))
            if unknown or (result < 0 and name != "power_w"):
                missing[name] = f"the topic {(unknown or parts)[0].topic} holds no value"
                return None
            return result

        return MeterValues(
            total("import_wh", topics.import_wh),
            total("export_wh", topics.export_wh),
            total("power_w", topics.power_w),
            resolution_wh=topics.resolution_wh,
            missing=missing,
            uptime=seen_at,
        )
