"""Sorts a table's rows into series: by their labels, their meter, and the block of rows that they stand in."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peerwatt_files.formats import words
from peerwatt_files.formats.directions import named_direction, says_little_else
from peerwatt_files.formats.sheet import distinct_cells
from peerwatt_files.formats.units import energy_unit
from peerwatt_files.tables.layout import Layout
from peerwatt_files.tables.titles import Titles, stated_meter
from peerwatt_files.time.series import Ints, distinct_times

_Cells = tuple[list[str], Ints]  # A column's distinct cells, and each row's place among them.


@dataclass(frozen=True, eq=False)
class RowGroup:
    """The rows of one series, and what sets them apart from the table's others."""

    index: Ints  # Into the table's dated rows.
    label: str
    meter: str
    block: str  # Names the block of rows, where the table has several about different things.
    titles: Titles  # Those right above that block.


class _Topic(NamedTuple):
    line: str  # The title that names a direction.
    meter: str
    titles: Titles


def group_rows(layout: Layout, texts: list[int], ids: list[int], wall: Ints) -> list[RowGroup]:
    """Groups the rows of a table, given its columns of text and of ids, and each row's time."""
    cells = {i: distinct_cells(layout.cells(i)) for i in (*texts, *ids)}
    topics, topic_of = _topics(layout)

    def distinct(columns: list[int]) -> int:
        return len(distinct_times(_combined([wall, topic_of, *(cells[i][1] for i in columns)])))

    labels = [i for i in texts if _is_label(layout.headings[i], set(cells[i][0]))]
    ids = [i for i in ids if len(cells[i][0]) <= max(1, len(wall) / 2)]  # Not an id of the row.
    # Where times repeat throughout, some other column must tell the rows apart.
    for i in texts:
        if (known := distinct(labels + ids)) > 0.8 * len(wall):
            break
        if distinct([*labels, *ids, i]) > 1.2 * known and len(cells[i][0]) <= len(wall) / 2:
            labels.append(i)
    ids = sorted((i for i in ids if any(cells[i][0])), key=lambda i: _rank(layout.headings[i]))
    meter = max(ids, key=lambda i: distinct([*labels, i]), default=None)
    parts = [_spelt_alike(cells[i]) for i in labels]
    meters = ([""], np.zeros_like(wall)) if meter is None else _spelt_alike(cells[meter])
    keys = _combined([topic_of, meters[1], *(places for _, places in parts)])
    order = np.argsort(keys, kind="stable")
    groups = []
    for index in sorted(np.split(order, np.flatnonzero(np.diff(keys[order])) + 1), key=lambda index: int(index[0])):
        row = index[0]
        topic = topics[topic_of[row]]
        name = topic.line if len({each.line for each in topics}) > 1 else ""
        label = " ".join(filter(None, (names[places[row]] for names, places in parts)))
        own = meters[0][meters[1][row]].lstrip("'")
        is_account = meter is not None and _rank(layout.headings[meter]) == 2 and len(meters[0]) == 1
        meter_id = (topic.meter or own) if is_account or not own else own
        passes = _passes(layout, index, wall)
        for number, each in enumerate(passes, 1):
            block = f"table {number}" if len(passes) > 1 else ""
            groups.append(RowGroup(each, label, meter_id, f"{name} {block}".strip(), topic.titles))
    return groups


def _rank(heading: str) -> int:
    return 0 if words.METERING_POINT(heading) else 1 if words.SERIAL(heading) else 2


def _combined(columns: list[Ints]) -> Ints:
    """One number for each distinct row of these columns."""
    keys = columns[0]
    for column in columns[1:]:
        if column.any():
            keys = np.unique(keys, return_inverse=True)[1] * (column.max() + 1) + column
    return keys


def _spelt_alike(cells: _Cells) -> _Cells:
    """The same cells, where those that differ only in case or punctuation are one."""
    first: dict[str, str] = {}
    names, places = distinct_cells(
        [first.setdefault(words.fold(text) + re.sub("[^-+]", "", text), text) for text in cells[0]]
    )
    return names, places[cells[1]]


def _is_label(heading: str, values: set[str]) -> bool:
    values = values - {""}
    if not values or len(values) > 50 or words.STATUS(heading):
        return False
    if words.UNIT(heading) or words.Words("currency entity* statistic*")(heading):
        return True
    if len(values) == 1 and not words.LABEL(heading) and (words.NAME(heading) or not says_little_else(min(values))):
        return False  # An address or a tariff's name, which only happens to have such a word.
    meaningful = [bool(energy_unit(value) or named_direction(value) or words.OTHER(value)) for value in values]
    return all(meaningful) or (any(meaningful) and words.LABEL(heading))


def _topics(layout: Layout) -> tuple[list[_Topic], Ints]:
    """Each thing that blocks of rows are about, and each row's place among them.

    A block is about the direction and the meter that its titles name, or else about those of the block before.
    """
    topics: dict[tuple[str | None, str], _Topic] = {}
    topic, keys = _Topic("", "", []), list[tuple[str | None, str]]()
    for titles in layout.blocks.values():
        lines = (" ".join(filter(None, cells)) for cells in reversed(titles[-30:]))
        line = next((line for line in lines if named_direction(line) and not words.TOTAL(line)), "")
        topic = _Topic(
            line or topic.line, stated_meter(titles) or topic.meter, titles if line or not keys else topic.titles
        )
        keys.append((named_direction(topic.line), topic.meter))
        topics.setdefault(keys[-1], topic)
    block_of = np.searchsorted(list(layout.blocks), layout.body, side="right") - 1
    return list(topics.values()), distinct_cells(keys)[1][block_of]


def _passes(layout: Layout, index: Ints, wall: Ints) -> list[Ints]:
    """Parts rows that run through the same times again with other values, as a second register does."""
    if len(distinct_times(wall[index])) > 0.8 * len(index):
        return [index]
    rows, times = [layout.sheet.rows[layout.body[i]] for i in index.tolist()], wall[index].tolist()
    starts, seen = [0], set[int]()
    for i, time in enumerate(times):
        if time in seen and abs(time - times[i - 1]) > 7200:  # Further than the clocks go back.
            starts, seen = [*starts, i], set()
        seen.add(time)
    layout.sheet.document.limit(len(starts), 100, "runs through the same times")
    passes: list[tuple[list[int], dict[int, list[str]]]] = []
    for start, stop in zip(starts, [*starts[1:], len(times)], strict=True):
        run = dict(zip(times[start:stop], rows[start:stop], strict=True))
        same = next((each for each in passes if _agree(each[1], run)), None)
        if same is None:
            passes.append(same := ([], {}))
        same[0].extend(range(start, stop))
        same[1].update(run)
    return [index[members] for members, _ in passes]


def _agree(one: dict[int, list[str]], other: dict[int, list[str]]) -> bool:
    """Whether two runs are downloads of one series, which differ in few of the rows that both have."""
    shared = one.keys() & other.keys()
    return sum(one[time] != other[time] for time in shared) <= len(shared) / 4
