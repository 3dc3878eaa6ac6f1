from hypothesis import given
from hypothesis import strategies as st

from peerwatt_edge.counters import Sample, advance
from peerwatt_market.slots import Calendar

CALENDAR = Calendar(30, "UTC")


def run(*samples):
    tally, slots = None, []
    for sample in samples:
        tally, more = advance(tally, Sample(*sample), CALENDAR, 20_000)
        slots += more
    return tally, [(slot.slot, slot.energy_wh, slot.estimated) for slot in slots]


def test_a_slot_is_import_minus_export():
    assert run((0, 5000, 900), (900, 5400, 900), (1800, 5400, 1000))[1] == [(0, 300, False)]


def test_a_gap_is_shared_out_and_marked_estimated():
    slots = run((0, 0, 0), (5400, 1000, 0), (7200, 1100, 0))[1]
    assert slots == [(0, 333, True), (1, 334, True), (2, 333, True), (3, 100, False)]


def test_a_slot_that_began_before_the_first_sample_is_estimated():
    assert run((600, 0, 0), (1800, 50, 0))[1] == [(0, 50, True)]


def test_a_counter_that_reads_zero_or_leaps_for_a_moment_books_nothing():
    assert run((0, 3737, 0), (10, 0, 0), (20, 9_000_000, 0), (1800, 3746, 0))[1] == [(0, 9, False)]


def test_a_counter_that_really_restarts_is_followed_from_there():
    restarted = [(100 + 10 * i, i, 0) for i in range(6)]
    assert run((0, 5000, 0), (50, 5020, 0), *restarted, (1800, 30, 0))[1] == [(0, 50, True)]


@given(st.lists(st.tuples(st.integers(1, 5000), st.floats(-1, 1)), min_size=1))
def test_slots_sum_to_the_counters_advance(steps):
    samples = [(0, 10**6, 10**6)]
    for seconds, share in steps:
        time, imported, exported = samples[-1]
        energy_wh = int(share * 20_000 * seconds / 3600)
        samples.append((time + seconds, imported + max(energy_wh, 0), exported + max(-energy_wh, 0)))
    tally, slots = run(*samples)
    assert [slot for slot, _, _ in slots] == list(range(samples[-1][0] // 1800))
    assert sum(wh for _, wh, _ in slots) + tally.energy_wh == samples[-1][1] - samples[-1][2]
