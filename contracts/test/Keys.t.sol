// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Seat} from "../src/Seat.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {Role} from "../src/keys/Role.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

contract KeysTest is Harness {
    address private constant NEW_KEY = address(0x4E77);

    function gatewayOf(uint32 home) private view returns (address) {
        (,, Seat seat) = registry.seatOf(home);
        return seat.gateway();
    }

    function recover() private {
        registry.recoverMemberKey(1, NEW_KEY);
        vm.prank(ARBITER);
        registry.recoverMemberKey(1, NEW_KEY);
    }

    function accept() private {
        vm.prank(NEW_KEY);
        registry.acceptMemberKey(1);
    }

    function test_aMemberPassesItsHomeToANewKeyThatAccepts() public {
        vm.expectPartialRevert(MemberKeys.NotMember.selector);
        registry.offerMemberKey(1, NEW_KEY);
        vm.prank(member(1));
        registry.offerMemberKey(1, NEW_KEY);
        vm.assertEq(registry.memberOf(1), member(1));
        accept();
        vm.expectPartialRevert(MemberKeys.NotMember.selector);
        withdraw(1, 1);
    }

    function test_aLostKeyIsRecoveredWithItsBalanceByBothOfficersAfterTwoWeeks() public {
        recover();
        skip(14 days - 1);
        vm.expectPartialRevert(MemberKeys.RecoveryWaiting.selector);
        accept();
        skip(1);
        accept();
        vm.prank(NEW_KEY);
        settlement.withdraw(1, 100e9);
        vm.assertEq(token.balanceOf(NEW_KEY), uint256(100e18));
    }

    function test_aMemberStopsARecoveryThatItDidNotAskFor() public {
        recover();
        vm.prank(member(1));
        registry.offerMemberKey(1, address(0));
        skip(14 days);
        vm.expectPartialRevert(MemberKeys.NotOffered.selector);
        accept();
    }

    function test_theOperatorAloneTakesOverNoHomeAndNoGateway() public {
        for (uint256 i; i < 2; ++i) {
            registry.recoverMemberKey(1, NEW_KEY);
            registry.replaceGateway(1, NEW_KEY);
        }
        registry.transferOwnership(STRANGER);
        vm.prank(STRANGER);
        registry.acceptOwnership();
        vm.prank(STRANGER);
        registry.recoverMemberKey(1, NEW_KEY);
        vm.prank(STRANGER);
        registry.replaceGateway(1, NEW_KEY);

        skip(14 days);
        vm.expectPartialRevert(MemberKeys.NotOffered.selector);
        accept();
        vm.assertEq(gatewayOf(1), vm.addr(1));
    }

    function test_twoKeysMustNameTheSameGatewayWithinThirtyDays() public {
        vm.prank(member(1));
        registry.replaceGateway(1, NEW_KEY);
        registry.replaceGateway(1, STRANGER);
        skip(30 days);
        vm.prank(ARBITER);
        registry.replaceGateway(1, NEW_KEY);
        vm.assertEq(gatewayOf(1), vm.addr(1));
        vm.prank(member(1));
        registry.replaceGateway(1, NEW_KEY);
        vm.assertEq(gatewayOf(1), NEW_KEY);
    }

    function test_onlyTheArbiterNamesItsSuccessorWhichIsNeverTheOperator() public {
        vm.expectPartialRevert(MemberKeys.NotArbiter.selector);
        registry.offerArbiter(NEW_KEY);
        vm.expectPartialRevert(MemberKeys.NotOffered.selector);
        registry.acceptArbiter();
        vm.prank(ARBITER);
        registry.offerArbiter(address(this));
        vm.expectPartialRevert(MemberKeys.NotIndependent.selector);
        registry.acceptArbiter();
        vm.prank(ARBITER);
        registry.offerArbiter(NEW_KEY);
        vm.prank(NEW_KEY);
        registry.acceptArbiter();
        vm.assertEq(registry.arbiter(), NEW_KEY);
    }

    function test_noRoleCanBeRenounced() public {
        Role[3] memory roles = [Role(registry), tariffs, settlement];
        for (uint256 i; i < roles.length; ++i) {
            vm.prank(roles[i].owner());
            vm.expectPartialRevert(Role.CannotRenounce.selector);
            roles[i].renounceOwnership();
        }
    }

    function test_revokingAgainCostsTheZoneNothing() public {
        vm.prank(member(1));
        registry.revokeGateway(1);
        registry.rosterForSettling(1, DAY);
        uint64 copies = vm.getNonce(address(registry));
        vm.prank(member(1));
        registry.revokeGateway(1);
        registry.rosterForSettling(1, DAY);
        vm.assertEq(vm.getNonce(address(registry)), uint256(copies));
    }
}
