"""The contracts against `peerwatt_market`, to the last unit."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerwatt_market import settlement, statement
from peerwatt_market.adjustment import Rule
from peerwatt_market.settlement import Metered
from tests.support.cases import WORKED_EXAMPLE, slot_cases
from tests.support.community import DAY, book_of

DEPOSITS = (1000, 1000, 1000, 1000, 1000, 0)  # The last home orders nothing that costs, and runs into arrears.


@pytest.mark.parametrize("rule", Rule)
def test_the_worked_example(on_anvil, rule):
    bench = on_anvil(adjustment=rule)
    bench.publish()
    signed = bench.orders(1, [(-2000, 100_000)]), bench.orders(2, [(2000, 300_000)])
    bench.submit(*signed)
    bench.close_gate()
    bench.settle(DAY.start, bench.clear(DAY.start, book_of(signed, DAY.start)), [-1500, 1800, 300])
    assert [100 * 10**9 - balance for balance in bench.balances()] == WORKED_EXAMPLE[rule]


@pytest.mark.parametrize("rule", Rule)
def test_lines_balances_and_digests_agree_and_money_is_conserved(on_anvil, rule):
    bench = on_anvil(DEPOSITS, adjustment=rule, deadline_minutes=1)
    contracts, provider = bench.contracts, bench.contracts.connection.web3.provider

    @settings(max_examples=15)
    @given(st.lists(slot_cases(len(DEPOSITS)), min_size=5, max_size=5), st.permutations(list(bench.gateways)))
    def check(cases, submission_order):
        snapshot = provider.make_request("evm_snapshot", [])["result"]
        try:
            run(cases, submission_order)
        finally:
            provider.make_request("evm_revert", [snapshot])

    def run(cases, submission_order):
        for case in cases:
            case.orders[-1] = (-abs(case.orders[-1][0]), abs(case.orders[-1][1]))
        bench.publish([case.tariff for case in cases])
        signed = [bench.orders(home, [case.orders[home - 1] for case in cases]) for home in submission_order]
        bench.submit(*signed[:2])
        bench.submit(*signed[2:])
        bench.close_gate()
        balances, retailer = bench.balances(), contracts.settlement.read("retailerBalance")
        digests = [statement.EMPTY_DIGEST] * len(DEPOSITS)

        def post(seat, line, freed):
            nonlocal retailer
            balances[seat], to_retailer = settlement.post(balances[seat], line, freed)
            digests[seat] = statement.extend(digests[seat], [line.pack()])
            retailer += to_retailer

        for slot, case in enumerate(cases, DAY.start):
            positions = bench.clear(slot, book_of(signed, slot), case.tariff)
            expected = settlement.settle(slot, case.tariff, rule, positions, case.meters)
            assert bench.settle(slot, positions, case.metered_wh) == expected
            for seat, line in enumerate(expected):
                post(seat, line, positions[seat].escrow if seat < len(positions) else 0)
            if None in case.metered_wh:
                seat = case.metered_wh.index(None)
                late = settlement.correct(slot, case.tariff, Metered(777 - 500 * seat))
                receipt = contracts.correct(bench.anyone, [bench.reading(seat + 1, slot, late.metered_wh)])
                assert bench.lines_of(receipt) == [late]
                post(seat, late, 0)

        accounts = [contracts.account(home) for home in bench.gateways]
        assert [(account.balance, account.digest) for account in accounts] == list(zip(balances, digests, strict=True))
        assert contracts.settlement.read("retailerBalance") == retailer
        assert contracts.settlement.read("escrow") == 0
        held = contracts.token.read("balanceOf", contracts.settlement.address) // 10**9
        assert held == retailer + sum(max(balance, 0) for balance in balances) == (sum(DEPOSITS) + 10**6) * 10**9

    check()
