// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ownable} from "@openzeppelin/contracts/access/Ownable.sol";
import {Tariffs} from "../src/Tariffs.sol";
import {Tariff} from "../src/Types.sol";
import {Harness} from "./support/Harness.sol";
import {vm} from "./support/Vm.sol";

contract TariffsTest is Harness {
    function test_aPublishedDayCannotChange() public {
        vm.expectPartialRevert(Tariffs.AlreadyPublished.selector);
        tariffs.publish(DAY, flat(48, 900_000, 0));
    }

    function test_noDayIsPublishedAfterItsGate() public {
        vm.warp(tariffs.gateOf(DAY + 48));
        vm.expectPartialRevert(Tariffs.GateClosed.selector);
        tariffs.publish(DAY + 48, flat(48, 900_000, 0));
    }

    function test_onlyTheTariffKeyPublishes() public {
        vm.prank(member(1));
        vm.expectPartialRevert(Ownable.OwnableUnauthorizedAccount.selector);
        tariffs.publish(DAY + 48, flat(48, 900_000, 0));
    }

    function test_clockChangeDaysAreDaysAndHalfADayIsNot() public {
        tariffs.publish(DAY + 48, flat(46, 1, 0));
        tariffs.publish(DAY + 94, flat(50, 1, 0));
        vm.expectPartialRevert(Tariffs.NotADay.selector);
        tariffs.publish(DAY + 144, flat(24, 1, 0));
    }

    function testFuzz_anUnpublishedSlotRepeatsTheLastDay(int32 retail, int32 export, uint8 daysLater) public {
        (retail, export) = (retail % int32(MAX_PRICE + 1), export % int32(MAX_PRICE + 1));
        Tariff[] memory day = flat(48, 0, 0);
        day[7] = Tariff(retail, export);
        tariffs.publish(DAY + 48, day);
        (Tariff memory found,) = tariffs.tariffAt(DAY + 55 + 48 * uint32(daysLater));
        vm.assertEq(found.retail, retail);
        vm.assertEq(found.export, export);
    }

    function test_aDayThatWouldShutOutEarlierOnesIsRefused() public {
        for (uint256 i; i < 2; ++i) {
            vm.expectPartialRevert(Tariffs.TooFarAhead.selector);
            tariffs.publish(DAY + 48 * [uint32(3650), 2][i], flat(48, 300_000, 100_000));
        }
        tariffs.publish(DAY + 48, flat(48, 300_000, 100_000));
    }

    function test_publishingResumesAfterDaysThatWereMissed() public {
        vm.warp(tariffs.gateOf(DAY + 3 * 48));
        tariffs.publish(DAY + 4 * 48, flat(48, 250_000, 100_000));
        vm.assertEq(tariffAt(DAY + 3 * 48).retail, 300_000);
        vm.assertEq(tariffAt(DAY + 4 * 48).retail, 250_000);
        vm.assertEq(tariffs.slotsOf(DAY + 3 * 48), uint256(0));
    }

    function test_theTariffKeyNamesNoPriceBeyondTheCommunitysLimit() public {
        int32 most = int32(MAX_PRICE);
        vm.expectPartialRevert(Tariffs.PriceTooHigh.selector);
        tariffs.publish(DAY + 48, flat(48, most + 1, 0));
        vm.expectPartialRevert(Tariffs.PriceTooHigh.selector);
        tariffs.publish(DAY + 48, flat(48, 0, -most - 1));
        tariffs.publish(DAY + 48, flat(48, most, -most));
    }

    function test_aSlotBeforeTheFirstDayHasNoPrice() public {
        vm.expectPartialRevert(Tariffs.NoTariff.selector);
        tariffs.tariffAt(DAY - 1);
    }
}
