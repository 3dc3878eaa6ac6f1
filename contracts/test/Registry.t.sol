// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ownable} from "@openzeppelin/contracts/access/Ownable.sol";
import {Registry} from "../src/Registry.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {TwoKeys} from "../src/keys/TwoKeys.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

contract RegistryTest is Harness {
    function test_onlyTheOperatorEnrolsAndNoNeighbourReplacesAGateway() public {
        vm.prank(member(1));
        vm.expectPartialRevert(Ownable.OwnableUnauthorizedAccount.selector);
        registry.enrol(1, member(4), address(4), DAY);
        vm.prank(member(2));
        vm.expectPartialRevert(TwoKeys.NotAParty.selector);
        registry.replaceGateway(1, address(4));
    }

    function test_aMemberRevokesItsOwnKeyAndNoOther() public {
        vm.prank(member(1));
        vm.expectPartialRevert(Registry.NotMemberOrOperator.selector);
        registry.revokeGateway(2);
        vm.prank(member(1));
        registry.revokeGateway(1);
        vm.assertEq(registry.roster(1, DAY)[0].gateway(), address(0));
    }

    function test_aRevokedKeyCannotReturn() public {
        registry.revokeGateway(1);
        address old = vm.addr(1);
        vm.expectPartialRevert(Registry.KeyAlreadyUsed.selector);
        registry.replaceGateway(1, old);
    }

    function test_aHomeTakesPartOnlyFromItsFirstSlot() public {
        registry.enrol(1, member(4), address(4), DAY + 10);
        vm.assertEq(registry.roster(1, DAY + 9).length, 3);
        vm.assertEq(registry.roster(1, DAY + 10).length, 4);
    }

    function test_aHomeCannotJoinThePastOrBeforeAnEarlierSeat() public {
        vm.expectPartialRevert(Registry.StartsTooEarly.selector);
        registry.enrol(1, member(4), address(4), DAY - 1);
        endOf(DAY + 5, 0);
        vm.expectPartialRevert(Registry.StartsTooEarly.selector);
        registry.enrol(1, member(4), address(4), DAY + 6);
    }

    function test_noMemberOrKeyIsZeroAndAnEmptyZoneHasNoFirstSlot() public {
        vm.expectPartialRevert(MemberKeys.ZeroAddress.selector);
        registry.enrol(1, address(0), address(4), DAY);
        vm.expectPartialRevert(MemberKeys.ZeroAddress.selector);
        registry.replaceGateway(1, address(0));
        vm.expectPartialRevert(Registry.UnknownZone.selector);
        registry.firstSlotOf(2);
    }

    function test_theRostersCopyFollowsEveryChange() public {
        registry.rosterForSettling(1, DAY);
        replaceGateway(2, address(22));
        vm.assertEq(registry.rosterForSettling(1, DAY)[1].gateway(), address(22));
        registry.enrol(1, member(4), address(4), DAY + 1);
        vm.assertEq(registry.rosterForSettling(1, DAY).length, 3);
        vm.assertEq(registry.rosterForSettling(1, DAY + 1)[3].gateway(), address(4));
    }

    function test_aFullOrUnknownZoneTakesNoHome() public {
        vm.expectPartialRevert(Registry.UnknownZone.selector);
        registry.enrol(2, member(4), address(4), DAY);
        for (uint32 home = 4; home <= 512; ++home) {
            registry.enrol(1, member(home), address(uint160(home)), DAY);
        }
        vm.expectPartialRevert(Registry.ZoneFull.selector);
        registry.enrol(1, member(513), address(513), DAY);
    }
}
