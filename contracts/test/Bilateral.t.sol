// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Position, Signature} from "../src/Types.sol";
import {GatewaySigned} from "../src/keys/GatewaySigned.sol";
import {Ledger} from "../src/ledger/Ledger.sol";
import {Bilateral} from "../src/mechanisms/Bilateral.sol";
import {IMechanism} from "../src/mechanisms/IMechanism.sol";
import {Book} from "../src/rules/Book.sol";
import {Lot} from "../src/rules/Lots.sol";
import {BilateralHarness} from "./support/BilateralHarness.sol";
import {vm} from "./support/Vm.sol";

contract BilateralTest is BilateralHarness {
    /// @dev What is held against the fee and the penalty for a kWh.
    int256 private constant MARGIN = 0.045e9;

    Lot private selling = lotOf(1, DAY, ENDS, 0, -1000, 100_000);
    Lot private buying = lotOf(1, DAY, ENDS, 0, 1000, 300_000);
    Lot private quotation = lotOf(1, DAY, ENDS, 1, -1000, 100_000);

    function setUp() public override {
        Options memory options = plain();
        (options.bilateralOnly, options.incentives) = (true, true);
        deploy(options);
    }

    function test_aSellingLotGoesToTheHighestOfRisingBids() public {
        open(selling);
        vm.expectPartialRevert(Bilateral.BidTooWeak.selector);
        bid(2, selling, 99_999);
        bid(2, selling, 150_000);
        vm.expectPartialRevert(Bilateral.BidTooWeak.selector);
        bid(3, selling, 150_000);
        bid(3, selling, 160_000);
        bid(2, selling, 170_000);
        vm.expectPartialRevert(Bilateral.LotRunning.selector);
        bilateral.withdraw(selling, 2);
        bilateral.withdraw(selling, 3);
        vm.assertEq(balanceOf(3), 100e9);

        vm.expectPartialRevert(Bilateral.LotRunning.selector);
        bilateral.close(selling, homes(0, 0));
        vm.warp(ENDS);
        vm.expectPartialRevert(Bilateral.LotNotOpen.selector);
        bid(3, selling, 200_000);
        bilateral.close(selling, homes(0, 0));
        vm.expectPartialRevert(Bilateral.LotNotOpen.selector);
        bilateral.close(selling, homes(0, 0));

        endOf(DAY, 0);
        Position[] memory positions = bilateral.positionsOf(1, DAY);
        vm.expectPartialRevert(IMechanism.WrongPositions.selector);
        bilateral.requireOutcome(1, DAY, none);
        settlement.settle(1, DAY, positions, readings(DAY, [int24(-1000), 1000, 0], 3));
        vm.assertEq(balanceOf(1), 100.17e9 - 0.0034e9);
        vm.assertEq(settlement.escrow(), uint256(0));
    }

    function test_aBuyingLotRefundsTheDifferenceAsOffersFall() public {
        open(buying);
        vm.assertEq(balanceOf(1), 99.7e9 - MARGIN);
        bid(2, buying, 250_000);
        vm.assertEq(balanceOf(1), 99.75e9 - MARGIN);
        vm.expectPartialRevert(Bilateral.BidTooWeak.selector);
        bid(3, buying, 250_000);
        vm.expectPartialRevert(Bilateral.PriceOutOfBounds.selector);
        bid(3, buying, 99_999);
        bid(3, buying, 110_000);
        vm.assertEq(balanceOf(1), 99.89e9 - MARGIN);
        vm.assertEq(balanceOf(3), 99.81e9 - MARGIN);
        vm.warp(ENDS);
        bilateral.close(buying, homes(0, 0));
        vm.assertEq(bilateral.positionsOf(1, DAY)[0].payment(), 0.11e9);
        assertSolvent();
    }

    function test_aQuotationGoesByTotalAmountAndTakesOneBidFromEachBuyer() public {
        open(quotation);
        commit(2, quotation, 400, 250_000, 1e9);
        commit(3, quotation, 800, 150_000, 1e9);
        vm.expectPartialRevert(Bilateral.AlreadyBid.selector);
        commit(2, quotation, 1000, 300_000, 1e9);
        vm.expectPartialRevert(Bilateral.LotRunning.selector);
        bilateral.reveal(quotation, 2, 400, 250_000, SALT);
        vm.expectPartialRevert(Bilateral.LotRunning.selector);
        bilateral.withdraw(quotation, 2);

        vm.warp(ENDS);
        vm.expectPartialRevert(Bilateral.BadReveal.selector);
        bilateral.reveal(quotation, 2, 400, 250_001, SALT);
        bilateral.reveal(quotation, 2, 400, 250_000, SALT);
        bilateral.reveal(quotation, 3, 800, 150_000, SALT);
        for (uint32 i; i < 3; ++i) {
            vm.expectPartialRevert(Book.BadRanking.selector);
            bilateral.close(quotation, [homes(3, 0), homes(2, 3), homes(3, 1)][i]);
        }
        bilateral.close(quotation, homes(3, 2));
        bilateral.withdraw(quotation, 2);
        vm.assertEq(bilateral.positionsOf(1, DAY)[1].energyWh(), 200);
        vm.assertEq(balanceOf(2), 99.95e9 - MARGIN / 5);
    }

    function test_aSealedLotThatBuysGoesByWhatItsOwnerSaves() public {
        Lot lot = open(lotOf(1, DAY, ENDS, 1, 1000, 300_000));
        commit(2, lot, 1000, 280_000, 0);
        commit(3, lot, 1000, 120_000, 0);
        vm.warp(ENDS);
        bilateral.reveal(lot, 2, 1000, 280_000, SALT);
        bilateral.reveal(lot, 3, 1000, 120_000, SALT);
        bilateral.close(lot, homes(3, 2));
        vm.assertEq(bilateral.positionsOf(1, DAY)[2].energyWh(), -1000);
        vm.assertEq(balanceOf(1), 99.88e9 - MARGIN);
    }

    function test_aBidThatStaysSealedOrIsNotBackedDelaysALotAndThenLoses() public {
        open(quotation);
        commit(2, quotation, 1000, 200_000, 0.1e9);
        withdraw(2, 99.9e9);
        commit(3, quotation, 500, 100_000, 1e9);
        vm.warp(ENDS);
        vm.expectPartialRevert(Ledger.InsufficientFunds.selector);
        bilateral.reveal(quotation, 2, 1000, 200_000, SALT);
        bilateral.reveal(quotation, 3, 500, 100_000, SALT);
        vm.expectPartialRevert(Bilateral.LotRunning.selector);
        bilateral.close(quotation, homes(3, 0));
        vm.warp(ENDS + 10 minutes);
        vm.expectPartialRevert(Bilateral.LotNotOpen.selector);
        bilateral.reveal(quotation, 2, 1000, 200_000, SALT);
        bilateral.close(quotation, homes(3, 0));
        bilateral.withdraw(quotation, 2);
        vm.assertEq(balanceOf(2), 0.1e9);
    }

    function test_aQuotationCanBeWithdrawnButNotAnOpenLotWithABid() public {
        commit(2, open(quotation), 1000, 200_000, 1e9);
        send(Bilateral.Action.Cancel, 1, quotation, 0, 0);
        bilateral.withdraw(quotation, 2);
        vm.assertEq(settlement.escrow(), uint256(0));
        vm.expectPartialRevert(Bilateral.LotExists.selector);
        open(quotation);
        bid(2, open(selling), 100_000);
        vm.expectPartialRevert(Bilateral.NotAllowed.selector);
        send(Bilateral.Action.Cancel, 1, selling, 0, 0);
    }

    function test_aLotThatNobodyClosesInTimeLapsesAndFreesItsMoney() public {
        bid(2, open(buying), 100_000);
        endOf(DAY, 0);
        settlement.settle(1, DAY, none, readings(DAY, [int24(0), 0, 0], 3));
        bilateral.close(buying, homes(0, 0));
        bilateral.withdraw(buying, 2);
        vm.assertEq(settlement.escrow(), uint256(0));
        vm.assertEq(balanceOf(2), 100e9);
    }

    function test_aLotIsLimitedToItsZoneItsOwnerAndItsKindOfBid() public {
        registry.enrol(registry.addZone(), member(4), address(4), DAY);
        open(selling);
        vm.expectPartialRevert(GatewaySigned.NotInZone.selector);
        bid(4, selling, 200_000);
        vm.expectPartialRevert(Bilateral.NotAllowed.selector);
        bid(1, selling, 200_000);
        vm.expectPartialRevert(Bilateral.NotAllowed.selector);
        send(Bilateral.Action.Open, 2, buying, 0, 0);
        vm.expectPartialRevert(Bilateral.NotAllowed.selector);
        commit(2, selling, 1000, 200_000, 1e9);
    }

    function test_aLotOutOfBoundsIsRefused() public {
        Lot[6] memory bad = [
            lotOf(1, DAY, ENDS, 0, 0, 1),
            lotOf(1, DAY, ENDS, 2, -1, 1),
            lotOf(1, DAY, ENDS, 0, -50_001, 1),
            lotOf(1, DAY + 48, ENDS, 0, -1, 1),
            lotOf(1, DAY, ENDS + 50 minutes, 0, -1, 1),
            lotOf(1, DAY, ENDS, 0x100, -1, 1)
        ];
        for (uint256 i; i < bad.length; ++i) {
            vm.expectPartialRevert(Bilateral.BadLot.selector);
            open(bad[i]);
        }
    }

    function test_noPositionGrowsPastWhatAMeterCanReport() public {
        Lot[2] memory large = [lotOf(1, DAY, ENDS, 0, -40_000, 100_000), lotOf(3, DAY, ENDS, 0, -40_000, 100_000)];
        bid(2, open(large[0]), 100_000);
        bid(2, open(large[1]), 100_000);
        vm.warp(ENDS);
        bilateral.close(large[0], homes(0, 0));
        bilateral.close(large[1], homes(0, 0));
        vm.assertEq(bilateral.positionsOf(1, DAY)[1].energyWh(), 50_000);
    }

    function test_aStrangerNeedsTheGatewaysSignatureAndLotsCanBeQueriedByMember() public {
        Bilateral.Move memory m = Bilateral.Move(Bilateral.Action.Open, 1, selling, 0, 0);
        bytes32 kind = keccak256("Move(uint8 action,uint32 home,uint256 lot,int64 amount,bytes32 commitment)");
        Signature memory forged = sign(2, address(bilateral), keccak256(abi.encode(kind, m)));
        vm.expectPartialRevert(GatewaySigned.BadSignature.selector);
        bilateral.move(m, forged);
        bilateral.move(m, sign(1, address(bilateral), keccak256(abi.encode(kind, m))));
        bid(2, open(buying), 100_000);
        vm.assertEq(bilateral.lotsOf(1, 0, 10).length, 2);
        vm.assertEq(bilateral.lotsOf(1, 5, 10).length, 0);
        vm.assertEq(Lot.unwrap(bilateral.lotsOf(2, 0, 1)[0]), uint256(Lot.unwrap(buying)));
        (,, uint32 leader,,,,) = bilateral.auctionOf(buying);
        vm.assertEq(leader, uint256(2));
    }
}
