"""Two days, one of them with a clock change, under every kind of fault. benchmarks/faults.py is the long run."""

from datetime import date

from tests.support.fault_run.run import run


def test_readings_money_and_bills_survive_every_kind_of_fault(tmp_path):
    outcome = run(tmp_path, seed=1, days=(date(2026, 3, 28), date(2026, 3, 29)), count=15)

    assert outcome.violations == []
    assert outcome.figures["readings settled"] == 3 * (48 + 46)
    assert outcome.figures["slots with no deadline missed"] > 80
    for exercised in (
        "as corrections",
        "lines of slots billed again",
        "estimated",
        "sent to the chain by gateways",
        "lines with a position",
    ):
        assert outcome.figures[exercised], exercised
    assert outcome.figures["messages duplicated, reordered or dropped"]
