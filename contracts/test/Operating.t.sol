// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";
import {Amendments} from "../src/Amendments.sol";
import {Billing} from "../src/Billing.sol";
import {Change} from "../src/Entry.sol";
import {Readings} from "../src/Readings.sol";
import {Registry} from "../src/Registry.sol";
import {Settlement} from "../src/Settlement.sol";
import {TrialToken} from "../src/TrialToken.sol";
import {Metered, Position} from "../src/Types.sol";
import {GatewaySigned} from "../src/keys/GatewaySigned.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {Ledger} from "../src/ledger/Ledger.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {IMechanism} from "../src/mechanisms/IMechanism.sol";
import {Adjustment} from "../src/rules/Adjustment.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

/// @dev Two decimals, and a fee on transfers once asked for.
contract AwkwardToken is ERC20("", "") {
    uint256 public fee;

    constructor() {
        _mint(msg.sender, 1e30);
    }

    function charge() external {
        fee = 1;
    }

    function decimals() public pure override returns (uint8) {
        return 2;
    }

    function _update(address from, address to, uint256 amount) internal override {
        super._update(from, to, amount - fee);
    }
}

contract OperatingTest is Harness {
    function signedAs(uint8 quality, int24 energyWh) private view returns (Readings.Reading memory) {
        bytes32 kind = keccak256("Reading(uint32 home,uint32 slot,int24 energyWh,uint8 quality)");
        return Readings.Reading(
            Metered.wrap((uint256(uint24(energyWh)) << 8) | quality),
            sign(1, address(settlement), keccak256(abi.encode(kind, 1, DAY, energyWh, quality)))
        );
    }

    function test_aHeldReadingIsBilledOnlyOnceAnAmendmentReleasesIt() public {
        Readings.Reading[] memory all = readings(DAY, [int24(0), 0, 0], 3);
        endOf(DAY, 0);
        all[0] = signedAs(3, 1000);
        vm.expectPartialRevert(GatewaySigned.BadSignature.selector);
        settlement.settle(1, DAY, none, all);
        all[0] = signedAs(2, 1000);
        settlement.settle(1, DAY, none, all);
        vm.assertEq(balanceOf(1), 100e9);

        Change[] memory release = change(1, 0, 1000);
        release[0] = Change.wrap(Change.unwrap(release[0]) | (1 << 96));
        amend(DAY, release);
        vm.assertEq(balanceOf(1), 99.7e9);
        amend(DAY, release);
        vm.assertEq(balanceOf(1), 99.7e9);
        amend(DAY, change(1, 1000, -500));
        assertPaid([int64(-0.05e9), 0, 0]);
    }

    function test_anOfficialReadingTakesThePlaceOfALateOne() public {
        settleUntil(DAY + 1);
        amend(DAY, change(1, 0, 1000));
        Readings.Reading memory late = signedAs(0, 1000);
        vm.expectPartialRevert(Readings.NothingToCorrect.selector);
        settlement.correct(1, DAY, 1000, 0, late.signature);
    }

    function test_aReadingCountsOnceAndOnlyForASeatAndASlotThatAreOpen() public {
        endOf(DAY, DEADLINE);
        Readings.Reading[] memory one = readings(DAY, [int24(5), 0, 0], 1);
        settlement.confirm(1, DAY, one);
        vm.expectPartialRevert(Readings.AlreadyConfirmed.selector);
        settlement.confirm(1, DAY, one);
        one[0].metered = Metered.wrap(3 << 32);
        vm.expectPartialRevert(Readings.UnknownSeat.selector);
        settlement.confirm(1, DAY, one);
        settlement.settle(1, DAY, none, nobody);
        vm.expectPartialRevert(Settlement.AlreadySettled.selector);
        settlement.confirm(1, DAY, one);
        vm.expectPartialRevert(Settlement.AlreadySettled.selector);
        settlement.settle(1, DAY, none, one);
    }

    function test_aPauseStopsOrdersAndSettlementButNoWithdrawalAndEndsByItself() public {
        CallAuction.DayOrders[] memory batch = orders(1, 1, DAY, 1000, 1);
        registry.pause();
        vm.expectPartialRevert(Registry.Paused.selector);
        auction.submit(1, DAY, batch);
        endOf(DAY, DEADLINE);
        settlement.confirm(1, DAY, readings(DAY, [int24(0), 0, 0], 3));
        vm.expectPartialRevert(Registry.Paused.selector);
        settlement.settle(1, DAY, none, nobody);
        vm.prank(member(1));
        settlement.withdraw(1, 100e9);
        vm.prank(RETAILER);
        settlement.withdrawRetailer(1000e9);

        vm.warp(registry.pausedUntil());
        registry.unpause();
        vm.expectPartialRevert(Registry.PausedRecently.selector);
        registry.pause();
        settlement.settle(1, DAY, none, nobody);
    }

    function test_aPauseThatIsEndedEarlyCanBeRenewedAfterAsLongAgain() public {
        registry.pause();
        vm.warp(uint256(DAY) * 1800 - 11 hours);
        registry.unpause();
        vm.assertEq(registry.nextPauseAt(), uint256(DAY) * 1800 - 10 hours);
        order(1, 1000, 1);
    }

    function test_controlPassesOnlyOnceItIsAccepted() public {
        registry.transferOwnership(member(1));
        vm.assertEq(registry.owner(), address(this));
        vm.prank(member(1));
        registry.acceptOwnership();
        vm.assertEq(registry.owner(), member(1));
        vm.assertEq(settlement.owner(), RETAILER);
    }

    function test_nothingIsHeldForASlotMoreThanAWeekAway() public {
        for (uint32 day = 1; day <= 7; ++day) {
            if (day == 7) skip(11 hours);
            tariffs.publish(DAY + day * 48, flat(48, 2, 1));
        }
        CallAuction.DayOrders[] memory batch = orders(1, 1, DAY + 7 * 48, 1000, 1);
        vm.expectPartialRevert(Settlement.NotSettledHere.selector);
        auction.submit(1, DAY + 7 * 48, batch);
    }

    function test_sharingWithoutOrdersTakesNoPositionsAndFollowsTheKeys() public {
        Options memory options = plain();
        (options.noOrders, options.pool.sharing) = (true, Adjustment.Sharing.StaticKeys);
        deploy(options);
        registry.setShare(2, 2);
        endOf(DAY, 0);
        Readings.Reading[] memory all = readings(DAY, [int24(-1000), 1000, 0], 3);
        vm.expectPartialRevert(IMechanism.WrongPositions.selector);
        settlement.settle(1, DAY, new Position[](1), all);
        settlement.settle(1, DAY, none, all);
        vm.assertEq(balanceOf(2), 100e9 - 0.1e9 - 0.15e9);
    }

    function test_moneyIsNeitherOverdrawnNorRoundedNorLostToAFee() public {
        vm.expectPartialRevert(Ledger.FundsOverdrawn.selector);
        settlement.withdrawFunds(1);
        vm.expectPartialRevert(Ledger.BalanceTooLarge.selector);
        settlement.deposit(1, type(uint64).max);
        vm.expectPartialRevert(MemberKeys.UnknownHome.selector);
        settlement.deposit(4, 1);

        AwkwardToken awkward = new AwkwardToken();
        token = TrialToken(address(awkward));
        Options memory options = plain();
        options.predecessor = address(1);
        deploy(options);
        vm.expectPartialRevert(Ledger.FinerThanToken.selector);
        settlement.deposit(1, 1);
        awkward.charge();
        vm.expectPartialRevert(Ledger.TokenTookFee.selector);
        settlement.deposit(1, 1e9);
    }

    function test_contractsThatDoNotFitAreNotCreated() public {
        Registry.Capacity memory capacity = Registry.Capacity(512, 1, 512);
        refusedRegistry(ARBITER, 1000, 1, capacity, Registry.BadSlotLength.selector);
        refusedRegistry(ARBITER, 900, 0, capacity, Registry.BadEnergyLimit.selector);
        refusedRegistry(address(this), 900, 1, capacity, MemberKeys.NotIndependent.selector);
        capacity.seatsInZone = 513;
        refusedRegistry(ARBITER, 900, 1, capacity, Registry.CommunityFull.selector);
        refusedAtCreation("CallAuction", abi.encode(settlement, 0, false), CallAuction.NotItsMechanism.selector);
        refusedAtCreation("Amendments", abi.encode(settlement, 1 days - 1, 1), Amendments.BadAmendmentTerms.selector);
        Billing.Terms memory terms = billing.terms();
        terms.sharedOnly = true;
        refusedAtCreation("Billing", abi.encode(terms), Billing.NeedsRetailer.selector);

        Settlement.Parts memory parts = partsOf(plain());
        refusedAtCreation("Settlement", abi.encode(parts, 1, 0, 0), Settlement.PartsDisagree.selector);
        parts.treasury = address(0);
        refusedAtCreation("Settlement", abi.encode(parts, 1, 0, 0), MemberKeys.ZeroAddress.selector);
    }

    function refusedRegistry(
        address arbiter,
        uint32 slotSeconds,
        int24 maxWh,
        Registry.Capacity memory capacity,
        bytes4 reason
    ) private {
        refusedAtCreation("Registry", abi.encode(this, arbiter, settlement, slotSeconds, maxWh, capacity), reason);
    }
}
