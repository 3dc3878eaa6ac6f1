// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {Order, Position} from "../src/Types.sol";
import {Bilateral} from "../src/mechanisms/Bilateral.sol";
import {Lot} from "../src/rules/Lots.sol";
import {BilateralHarness} from "./support/BilateralHarness.sol";
import {Hints} from "./support/Hints.sol";
import {vm} from "./support/Vm.sol";

/// @dev Forge calls the `act` functions in random order with random values. Those that revert change nothing.
/// test/hostile plays whole markets in their order.
abstract contract Invariants is BilateralHarness {
    struct Targets {
        address target;
        bytes4[] selectors;
    }

    int256 internal paidIn = 1300e9;
    bytes4[] internal actions;

    function targetSelectors() external view returns (Targets[] memory targets) {
        targets = new Targets[](1);
        targets[0] = Targets(address(this), actions);
    }

    function targetContracts() external view returns (address[] memory targets) {
        targets = new address[](1);
        targets[0] = address(this);
    }

    function start(bool bilateralOnly) internal {
        Options memory options = plain();
        (options.bilateralOnly, options.incentives, options.carbon) = (bilateralOnly, true, true);
        deploy(options);
        setGenerator(1, 400, 3000);
        setGenerator(2, 900, 100);
        actions = [this.actDeposit.selector, this.actWithdraw.selector, this.actWait.selector, this.actSettle.selector];
        actions.push(this.actCorrect.selector);
        actions.push(this.actClosePeriod.selector);
        actions.push(this.actPause.selector);
    }

    function actDeposit(uint8 home, uint32 amount) external {
        settlement.deposit(home % 3 + 1, amount);
        paidIn += int256(uint256(amount));
    }

    function actWithdraw(uint8 home, uint8 percent) external {
        uint64 amount = uint64(uint256(balanceOf(home % 3 + 1)) * (90 + percent % 11) / 100);
        vm.prank(member(home % 3 + 1));
        settlement.withdraw(home % 3 + 1, amount);
        paidIn -= int256(uint256(amount));
    }

    function actWait(uint16 seconds_) external {
        vm.warp(vm.getBlockTimestamp() + seconds_ % 4 hours);
    }

    function actSettle(int16[3] calldata energyWh, uint8 count) external {
        // Seldom at first, so that there is time to trade.
        require(count % 3 == 0 || settlement.nextSlot(1) != DAY);
        uint32 slot = settlement.nextSlot(1);
        vm.warp(Math.max(vm.getBlockTimestamp(), (uint256(slot) + 1) * 1800 + DEADLINE));
        Position[] memory positions = outcome(slot);
        settlement.settle(
            1, slot, positions, readings(slot, [int24(energyWh[0]), energyWh[1], energyWh[2]], count % 2 + 2)
        );
    }

    function actCorrect(uint8 back, int16 energyWh) external {
        uint32 slot = settlement.nextSlot(1) - 1 - back % 2;
        correct(3, slot, energyWh);
        if (back % 3 != 0) reshare(1, slot);
    }

    function actClosePeriod() external {
        carbon.closePeriod();
    }

    function actPause(uint8 dice) external {
        if (dice % 8 == 1) registry.pause();
        else registry.unpause();
    }

    function invariant_theTokensCoverAllThatIsOwed() public view {
        assertSolvent();
    }

    function invariant_moneyEntersAndLeavesOnlyByDepositAndWithdrawal() public view {
        vm.assertEq(token.balanceOf(address(settlement)), uint256(paidIn) * 1e9);
    }

    /// @dev From wherever a run ends, a stranger with no key can free every escrow.
    function afterInvariant() public {
        vm.warp(vm.getBlockTimestamp() + 8 days);
        finishTrading();
        for (uint32 slot = settlement.nextSlot(1); slot <= DAY + 1; ++slot) {
            Position[] memory positions = outcome(slot);
            vm.prank(STRANGER);
            settlement.settle(1, slot, positions, nobody);
        }
        vm.assertEq(settlement.escrow(), uint256(0));
        assertSolvent();
    }

    function outcome(uint32 slot) internal virtual returns (Position[] memory);

    function finishTrading() internal virtual {}
}

contract AuctionInvariants is Invariants {
    Order[] private accepted;

    function setUp() public override {
        start(false);
        actions.push(this.actOrder.selector);
        actions.push(this.actOrder.selector);
    }

    function actOrder(uint8 home, int16 energyWh, int16 price) external {
        require(energyWh != 0);
        accepted.push(order(home % 3 + 1, energyWh, 200_000 + int32(price) * 4));
    }

    function outcome(uint32 slot) internal override returns (Position[] memory) {
        if (slot != DAY || accepted.length == 0) return none;
        return clear(accepted, Hints.ranking(accepted, DAY));
    }
}

contract BilateralInvariants is Invariants {
    Lot[] private opened;

    function setUp() public override {
        start(true);
        bytes4[4] memory own =
            [this.actOpen.selector, this.actBid.selector, this.actEnd.selector, this.actCancel.selector];
        for (uint256 i; i < 7; ++i) {
            actions.push(own[i % 4]);
        }
    }

    function actOpen(uint8 home, uint8 kind, int16 quantity, int16 price) external {
        uint16 flags = (kind % 4 == 0 ? 0x100 : 0) | (kind >> 7);
        int32 limit = (kind % 4 == 0 ? int32(75_000) : int32(200_000)) + price / 2;
        opened.push(open(lotOf(home % 3 + 1, DAY + kind % 2, vm.getBlockTimestamp() + 2 hours, flags, quantity, limit)));
    }

    function actBid(uint8 which, uint8 home, uint16 better) external {
        Lot lot = opened[which % opened.length];
        int32 price = int32(lot.limitPrice()) + (lot.quantity() > 0 ? -int32(uint32(better)) : int32(uint32(better)));
        if (lot.isSealed()) commit(home % 3 + 1, lot, 1, int32(lot.limitPrice()), int64(uint64(better)) + 40_000);
        else bid(home % 3 + 1, lot, price);
    }

    function actCancel(uint8 which) external {
        Lot lot = opened[which % opened.length];
        send(Bilateral.Action.Cancel, lot.home(), lot, 0, 0);
    }

    function actEnd(uint8 which, uint8 home) external {
        Lot lot = opened[which % opened.length];
        if (vm.getBlockTimestamp() < lot.endsAt()) vm.warp(lot.endsAt());
        (bool placed,,,,,,) = bilateral.bidOf(lot, home % 3 + 1);
        if (placed && lot.isSealed()) bilateral.reveal(lot, home % 3 + 1, 1, int32(lot.limitPrice()), SALT);
        vm.warp(vm.getBlockTimestamp() + 10 minutes);
        bilateral.close(lot, homes(placed && lot.isSealed() ? home % 3 + 1 : 0, 0));
    }

    function outcome(uint32 slot) internal view override returns (Position[] memory) {
        return bilateral.positionsOf(1, slot);
    }

    function finishTrading() internal override {
        for (uint256 i; i < opened.length; ++i) {
            (Bilateral.Status status,,,,,,) = bilateral.auctionOf(opened[i]);
            if (status == Bilateral.Status.Open) bilateral.close(opened[i], homes(0, 0));
            for (uint32 home = 1; home <= 3; ++home) {
                bilateral.withdraw(opened[i], home);
            }
        }
    }
}
