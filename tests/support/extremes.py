"""Values of any message type, drawn from the very edges of what its declaration allows."""

from contextlib import suppress
from decimal import Decimal

from msgspec import inspect

_DECIMALS = "0", "-0", "1", "0.001", "4", "100", "2147.483647", "-2147.483647", "8388.607", "9223372036.854775807"
_DECIMALS += "1e-999999999", "0e999999999", "1." + "0" * 500, "NaN", "sNaN", "-Infinity"
_STRINGS = "00:00", "00:01", "12:15", "23:59", "", "\0", "\n<b>", "\u202e"


def draw(rng, kind):
    """Tries until the type's own rules accept what was drawn."""
    return _value(rng, inspect.type_info(kind))


def _value(rng, info):
    match info:
        case inspect.StructType() | inspect.NamedTupleType():
            return _accepted(rng, info)
        case inspect.UnionType():
            return _value(rng, rng.choice(info.types))
        case inspect.IntType() | inspect.FloatType():
            least = info.gt + 1 if info.ge is None else info.ge
            most = info.lt - 1 if info.le is None else info.le
            near_zero = rng.choice((0, 1, 300) if isinstance(info, inspect.IntType) else (0, 1e-300, 1e-9, 20))
            between = rng.randint(least, most) if isinstance(info, inspect.IntType) else rng.uniform(least, most)
            return rng.choice((least, most, between, min(max(near_zero, least), most)))
        case inspect.ListType() | inspect.VarTupleType():
            items = [_value(rng, info.item_type) for _ in range(rng.choice((0, 1, 3)))]
            return items if isinstance(info, inspect.ListType) else tuple(items)
        case inspect.TupleType():
            return tuple(_value(rng, each) for each in info.item_types)
        case inspect.DictType():
            return {_value(rng, info.key_type): _value(rng, info.value_type) for _ in range(rng.randrange(3))}
        case inspect.BytesType():
            return rng.choice((bytes, rng.randbytes))(info.max_length or rng.choice((0, 32, 33)))
        case inspect.DecimalType():
            return Decimal(rng.choice(_DECIMALS))
        case inspect.EnumType():
            return rng.choice(list(info.cls))
    return rng.choice(
        {inspect.StrType: _STRINGS, inspect.BoolType: (False, True), inspect.NoneType: (None,)}[type(info)]
    )


def _accepted(rng, info):
    while True:
        with suppress(ValueError):
            return info.cls(**{field.name: _value(rng, field.type) for field in info.fields if field.name != "v"})
