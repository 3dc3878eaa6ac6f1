"""Tells which rows of a member list are homes that a community has already."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

from peerwatt_files.formats.words import fold
from peerwatt_files.members import ListedMember
from peerwatt_runtime.errors import PeerwattError

_OF_THE_HOME = {"number", "flat", "host"}
_OF_THE_PERSON = {"email", "address"}


@dataclass(frozen=True)
class KnownMember:
    """A home's member, as the community's folder has it."""

    home: int
    name: str
    keys: Mapping[str, str]  # What else it is known by: see `member_keys`.
    is_removed: bool = False


class _Match(IntEnum):
    """How surely a row is a known member, the surest first."""

    STATED = 0
    NAME_AND_KEYS = 1
    NAME_AND_SOME_KEYS = 2
    NAME_ALONE = 3
    RENAMED = 4
    DOUBTFUL = 5


def member_keys(member: ListedMember) -> dict[str, str]:
    """What a member is known by beside its name."""
    keys = {key: getattr(member, key) for key in sorted(_OF_THE_HOME | _OF_THE_PERSON)}
    return {key: str(value) for key, value in keys.items() if value}


def match_members(
    listed: Sequence[ListedMember], known: Sequence[KnownMember], note: Callable[[str], None]
) -> list[KnownMember | None]:
    """The known member that each row is, or None for a new one. Raises where that is in doubt."""
    by_name: dict[str, list[KnownMember]] = {}
    for each in known:
        by_name.setdefault(each.name.casefold(), []).append(each)
    found: dict[int, KnownMember] = {}

    def settle(candidates: Callable[[ListedMember], Iterable[KnownMember]], least: _Match, is_whole: bool) -> None:
        """Pairs the rows that are left with the members that are left, the surest first."""
        pairs = [
            (match, row, other)
            for row, member in enumerate(listed)
            if row not in found
            for other in candidates(member)
            if (match := _match(member, other, is_whole)) is not None and match <= least
        ]
        for level in _Match:
            taken = {other.home for other in found.values()}
            free = [
                (row, other)
                for match, row, other in pairs
                if match is level and row not in found and other.home not in taken
            ]
            rows, homes = Counter(row for row, _ in free), Counter(other.home for _, other in free)
            for row, other in free:
                if level is _Match.DOUBTFUL or rows[row] > 1 or homes[other.home] > 1:
                    raise _doubt(listed[row], other)
                found[row] = other

    settle(lambda member: _stated(member, known) or by_name.get(member.name.casefold(), []), _Match.NAME_ALONE, False)
    taken = {other.home for other in found.values()}
    absent = [other for other in known if other.home not in taken]
    # A list that has most of the members is meant to have them all, so one that it lacks may have changed.
    settle(lambda _: absent, _Match.DOUBTFUL, len(taken) >= max(1, len(absent)))
    for row, member in enumerate(listed):
        if text := _remark(member, found.get(row), by_name):
            note(text)
    return [found.get(row) for row in range(len(listed))]


def _stated(member: ListedMember, known: Sequence[KnownMember]) -> list[KnownMember]:
    """The member of the home that a row names, if it names one."""
    if not isinstance(member.home, int):
        return []
    if not (stated := [other for other in known if other.home == member.home]):
        raise PeerwattError(f"{member.name}: there is no home {member.home}; for a new one, write `new`")
    return stated


def _compared(member: ListedMember, other: KnownMember) -> tuple[set[str], set[str]]:
    """The keys in which a row agrees with a known member, and those in which it differs."""
    keys = member_keys(member)
    shared = keys.keys() & other.keys.keys()
    agreeing = {key for key in shared if keys[key].casefold() == other.keys[key].casefold()}
    return agreeing, shared - agreeing - {"address"}  # A member that gave no account was made one.


def _match(member: ListedMember, other: KnownMember, is_whole: bool) -> _Match | None:
    if member.home is not None:
        return _Match.STATED if member.home == other.home else None
    agreeing, differing = _compared(member, other)
    if "number" in differing or ("flat" in differing and "host" not in agreeing):
        return None
    if member.name.casefold() == other.name.casefold():
        if not differing:
            return _Match.NAME_AND_KEYS if agreeing else _Match.NAME_ALONE
        if agreeing:
            return _Match.NAME_AND_SOME_KEYS
        return _Match.DOUBTFUL if is_whole and len(differing) == 1 and not other.is_removed else None
    return None if other.is_removed else _match_renamed(member, other, is_whole)


def _match_renamed(member: ListedMember, other: KnownMember, is_whole: bool) -> _Match | None:
    agreeing, differing = _compared(member, other)
    new, old = fold(member.name).split(), fold(other.name).split()
    if not differing and (new == old or (member.main_name or "").casefold() == other.name.casefold()):
        return _Match.RENAMED  # Spelt another way, or read without its first name before.
    if re.findall("[0-9]+", member.name) != re.findall("[0-9]+", other.name) and not agreeing & _OF_THE_HOME:
        return None  # Flat 2 is not Flat 1, whoever owns both.
    is_akin, has_first_name = any(len(word) > 2 for word in set(new) & set(old)), len(new) > 1 and new[:1] == old[:1]
    if agreeing & _OF_THE_HOME:
        if is_akin or has_first_name or len(agreeing) > 1:
            return _Match.RENAMED
        return None if agreeing == {"host"} else _Match.DOUBTFUL  # A host that is taken is refused as such.
    if differing & _OF_THE_HOME:
        return None
    if agreeing:
        return _Match.RENAMED if has_first_name or (is_akin and is_whole) else _Match.DOUBTFUL
    return _Match.DOUBTFUL if is_whole and has_first_name else None


def _doubt(member: ListedMember, other: KnownMember) -> PeerwattError:
    return PeerwattError(
        f"{member.name!r} could be a new member, or {other.name!r} of home {other.home}; "
        f"add a column `home number` with {other.home} or `new` in that row"
    )


def _remark(member: ListedMember, other: KnownMember | None, by_name: Mapping[str, list[KnownMember]]) -> str | None:
    name = repr(member.name)
    if other is None:
        namesakes = by_name.get(member.name.casefold())
        return f"{name} is new, and a namesake of the member of home {namesakes[0].home}." if namesakes else None
    if other.is_removed:
        return f"{name} had home {other.home}, which was removed; to add it again, give `new` as its `home number`."
    if member.name.casefold() != other.name.casefold():
        return f"Home {other.home} was {other.name!r} and is now {name}; change that on the members' page too."
    if "host" in _compared(member, other)[1]:
        return f"{name} is home {other.home}, whose host stays {other.keys['host']}; change it in inventory/homes."
    return None
