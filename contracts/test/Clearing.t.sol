// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Cell, Entries, Entry} from "../src/Entry.sol";
import {Seats} from "../src/Seat.sol";
import {Order, Position, Tariff} from "../src/Types.sol";
import {IClearing} from "../src/mechanisms/IClearing.sol";
import {PaddingAuction} from "../src/mechanisms/PaddingAuction.sol";
import {Adjustment} from "../src/rules/Adjustment.sol";
import {Book} from "../src/rules/Book.sol";
import {RatioPrice} from "../src/rules/RatioPrice.sol";
import {UniformPrice} from "../src/rules/UniformPrice.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

/// @dev The rules on small cases worked by hand. tests/chain/test_agreement.py holds them equal to Python's.
contract ClearingTest is Harness {
    Tariff private tariff = Tariff(300_000, 100_000);
    Order[] private all;
    uint256[] private hints;

    /// @dev Add the bids and then the offers, each from the best price on, and the ranking follows.
    function add(int24 energyWh, int32 price) private {
        hints.push(all.length);
        all.push(Order.wrap((400 << 72) | (all.length << 56)).revised(energyWh, price));
    }

    function run(address rule) private view returns (Position[] memory fills) {
        (fills,) = IClearing(rule).clear(all, hints, tariff, DAY, all.length);
    }

    function paddedBook() private {
        add(1000, 300);
        add(1000, 250);
        add(5000, 220);
        add(-1500, 100);
        add(-1000, 150);
        add(-1500, 200);
    }

    function test_paddedDemandChargesOnePriceAndPaysEachSellerItsReplacement() public {
        paddedBook();
        address rule = create("PaddingAuction", abi.encode(PaddingAuction.Padding.Demand));
        vm.expectPartialRevert(PaddingAuction.BadStep.selector);
        run(rule);
        hints.push(1);
        hints.push(2);
        vm.expectPartialRevert(PaddingAuction.BadStep.selector);
        run(rule);
        hints[6] = 2;
        Position[] memory fills = run(rule);
        vm.assertEq(fills[0].payment(), 220_000);
        vm.assertEq(fills[3].payment(), -(500 * 150 + 1000 * 200));
        vm.assertEq(fills[4].payment(), -(500 * 200));
    }

    function test_theBetterPaddingIsTheOneWithMoreWelfare() public {
        add(1000, 300);
        add(1000, 250);
        add(1000, 220);
        add(-1500, 100);
        hints.push(2);
        hints.push(2);
        vm.assertEq(run(create("PaddingAuction", abi.encode(PaddingAuction.Padding.Demand)))[3].energyWh(), 0);
        for (uint256 padding = 1; padding < 3; ++padding) {
            vm.assertEq(run(create("PaddingAuction", abi.encode(padding)))[3].payment(), -1500 * 220);
        }
    }

    function test_theRatioAuctionLeavesOutOrdersThatRefuseItsPrice() public {
        add(1000, 300_000);
        add(1000, 110_000);
        add(1000, 90_000);
        add(-1000, 100_000);
        Position[] memory fills = run(create("RatioAuction", abi.encode(4)));
        vm.assertEq(fills[0].payment(), 1000 * RatioPrice.price(tariff, 1000, 2000, 4));
        vm.assertEq(fills[1].energyWh(), 0);
    }

    function test_theRatioPriceHasItsEndsAndAStraightLineWithoutAnExportPrice() public view {
        vm.assertEq(RatioPrice.price(tariff, 0, 5, 4), 300_000);
        vm.assertEq(RatioPrice.price(tariff, 5, 5, 4), 100_000);
        vm.assertEq(RatioPrice.price(Tariff(300_000, -100_000), 1, 4, 4), 200_000);
    }

    function test_aNegotiationMeetsInTheMiddleAndRefusesAShortRanking() public {
        add(1500, 300_000);
        add(-1000, 100_000);
        address rule = create("Negotiation", "");
        vm.expectPartialRevert(Book.BadRanking.selector);
        run(rule);
        hints.push(0);
        hints.push(1);
        hints.push(0);
        hints.push(1);
        (Position[] memory fills, uint256[] memory trace) = IClearing(rule).clear(all, hints, tariff, DAY, 2);
        vm.assertEq(fills[0].payment(), 1000 * 200_000);
        vm.assertEq(trace[2], uint256((200_000 << 192) | (200_000 << 128) | (500 << 64)));
    }

    function test_theUniformPriceFillsBetterOrdersWholeAndNoneThatDoNotCross() public {
        add(1000, 300);
        add(1000, 200);
        add(1000, 100);
        add(-1500, 50);
        add(-900, 250);
        Position[] memory fills = new Position[](5);
        UniformPrice.clear(all, 3, DAY, fills);
        vm.assertEq(fills[0].payment(), 125_000);
        vm.assertEq(fills[1].energyWh(), 500);
        fills = new Position[](5);
        UniformPrice.clear(all, 5, DAY, fills);
        vm.assertEq(fills[0].energyWh(), 0);
    }

    /// @dev External, since the pool reads its entries from calldata.
    function poolOf(Adjustment.Terms memory terms, int256[] memory imbalances, Entry[] calldata entries)
        external
        view
        returns (int256[] memory, int256)
    {
        return Adjustment.pool(terms, imbalances, entries, tariff, DAY);
    }

    function test_eachRuleAndPricingOfThePool() public view {
        (int256[] memory imbalances, Entry[] memory entries) = (new int256[](3), new Entry[](3));
        (imbalances[0], imbalances[1], imbalances[2]) = (-1000, 200, 1800);
        entries[1] = entries[2] = Entries.pack(Seats.pack(2, 0, 0, 1, address(0)), Cell.wrap(0), Position.wrap(0));
        Adjustment.Terms memory terms =
            Adjustment.Terms(Adjustment.Sharing.StaticKeys, Adjustment.Pricing.Fixed, 900_000);
        (int256[] memory pooled, int256 price) = this.poolOf(terms, imbalances, entries);
        vm.assertEq(pooled[0], -700);
        vm.assertEq(price, 300_000);
        terms = Adjustment.Terms(Adjustment.Sharing.ProRata, Adjustment.Pricing.Ratio, 4);
        (pooled, price) = this.poolOf(terms, imbalances, entries);
        vm.assertEq(pooled[2], 900);
        vm.assertEq(price, RatioPrice.price(tariff, 1, 2, 4));
        terms.sharing = Adjustment.Sharing.None;
        (pooled,) = this.poolOf(terms, imbalances, entries);
        vm.assertEq(pooled[2], 0);
    }

    function test_theCallAuctionClearsThroughItsRule() public {
        Options memory options = plain();
        options.rule = "Negotiation";
        deploy(options);
        (Order[] memory accepted,) = book();
        hints.push(1);
        hints.push(0);
        hints.push(1);
        hints.push(0);
        hints.push(1);
        hints.push(0);
        vm.assertEq(clear(accepted, hints)[1].payment(), 0.4e9);
    }
}
