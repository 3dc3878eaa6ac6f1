// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Change, Entry} from "../../src/Entry.sol";
import {Readings} from "../../src/Readings.sol";
import {Settlement} from "../../src/Settlement.sol";
import {Order, Position, Positions, Tariff} from "../../src/Types.sol";
import {Succession} from "../../src/ledger/Succession.sol";
import {CallAuction} from "../../src/mechanisms/CallAuction.sol";
import {Statement} from "../../src/rules/Statement.sol";
import {vm} from "../support/Vm.sol";
import {Season} from "./Season.sol";

/// @dev Homes 4 and 5 sign whatever the contracts might take.
abstract contract Lying is Season {
    function wish(uint32 home, uint32 slot) internal override returns (int256 energyWh, int256 price) {
        (energyWh, price) = super.wish(home, slot);
        if (home <= HONEST) return (energyWh, price);
        if (oneIn(2)) energyWh = between(-largestLieWh(), largestLieWh());
        if (oneIn(2)) price = [int256(-1000e6), 0, 100_000, 300_000, 1000e6][roll(5)];
    }

    function reported(uint32 home, uint32 slot) internal override returns (int256) {
        if (home <= HONEST || oneIn(3)) return super.reported(home, slot);
        ++reached.misdeeds;
        return oneIn(3) ? int256(0) : between(-largestLieWh(), largestLieWh());
    }

    function largestLieWh() internal pure virtual returns (int256) {
        return 50_000;
    }
}

contract HostileMemberTest is Lying {
    function test_twoMembersThatLieAndDoNotPayCostNoNeighbourMoreThanTheGrid() public {
        playEveryMarket();
    }

    function meddle() internal override {
        (uint32 home, uint256 choice) = (uint32(4 + roll(2)), roll(7));
        address own = member(home);
        uint64 all = uint64(uint256(positive(balanceOf(home))));
        if (choice <= 1) misdeed(own, address(settlement), abi.encodeCall(settlement.withdraw, (home, all)));
        if (choice == 2) {
            misdeed(own, address(settlement), abi.encodeCall(settlement.withdraw, (anyHonestHome(), 1e9)));
        }
        if (choice == 3) {
            misdeed(own, address(registry), abi.encodeCall(registry.revokeGateway, (uint32(1 + roll(5)))));
        }
        if (choice == 4) misdeed(own, address(caps), abi.encodeCall(caps.setDailyCap, (uint32(1 + roll(5)), 1)));
        if (choice == 5) {
            misdeed(own, address(settlement), abi.encodeCall(settlement.hold, (anyHonestHome(), 1e9, DAY)));
        }
    }
}

/// @dev The thief holds the key of home 4's gateway, and home 5 is its own.
contract StolenGatewayKeyTest is Lying {
    int256 private constant CAP = 2e9;

    function test_aStolenGatewayKeyCostsItsHomeTheDailyCapAndNoNeighbourMoreThanTheGrid() public {
        playEveryMarket();
    }

    function largestLieWh() internal pure override returns (int256) {
        return 7000;
    }

    function meddle() internal override {
        vm.prank(member(4));
        caps.setDailyCap(4, uint64(uint256(CAP)));
        address thief = vm.addr(4);
        misdeed(thief, address(caps), abi.encodeCall(caps.setDailyCap, (4, 0)));
        misdeed(thief, address(settlement), abi.encodeCall(settlement.withdraw, (4, 1e9)));
        misdeed(thief, address(registry), abi.encodeCall(registry.offerMemberKey, (4, thief)));
    }

    /// @dev Grid fees, the service fee and carbon come on top. What an amendment then bills is the home's own use.
    function assertOwnBound() internal view override {
        if (amendments.jobCount() != 0) return;
        int256 fees = charged[4][Statement.Kind.GridFee] + charged[4][Statement.Kind.Carbon];
        if (terms.zones) fees += CAP * int256(uint256(BETWEEN_ZONES_FEE)) / 300_000;
        vm.assertLe(100e9 - balanceOf(4), CAP + fees, "over the cap");
    }
}

/// @dev The operator or the arbiter. In half of the runs the members contest its amendments, and in half they sleep.
abstract contract HostileOfficer is Season {
    function officer() internal view virtual returns (address);

    function meddle() internal virtual override {
        (uint32 home, uint256 choice) = (anyHonestHome(), roll(8));
        if (choice == 0) misdeed(officer(), address(registry), abi.encodeCall(registry.revokeGateway, (home)));
        if (choice == 1) misdeed(officer(), address(settlement), abi.encodeCall(settlement.moveOut, (home)));
        for (uint256 i; i < 2 && choice == 2; ++i) {
            misdeed(officer(), address(registry), abi.encodeCall(registry.replaceGateway, (home, STRANGER)));
            misdeed(officer(), address(registry), abi.encodeCall(registry.recoverMemberKey, (home, STRANGER)));
        }
    }

    function amendReadings() internal override {
        bool contested = oneIn(2);
        if (!contested) amendableWh = int256(uint256(AMENDMENT_CAP_WH));
        Change[][6] memory changes;
        for (uint32 job = 1; job <= changes.length; ++job) {
            changes[job - 1] = proposeFalsely(job, contested);
            carryOut(job, changes[job - 1]);
        }
        skip(AMENDMENT_WAIT + 7 days);
        for (uint32 job = 1; job <= changes.length; ++job) {
            carryOut(job, changes[job - 1]);
            misdeed(STRANGER, address(registry), abi.encodeCall(registry.acceptMemberKey, (job)));
        }
        meddle();
    }

    function proposeFalsely(uint32 job, bool contested) private returns (Change[] memory changes) {
        uint32 home = oneIn(4) ? 5 : uint32(1 + roll(2) * 2);
        int256 billedWh = oneIn(6) ? between(-50_000, 50_000) : entryOf(home, slotOf(job)).billedWh();
        changes =
            change(home, billedWh, SignedMath.max(SignedMath.min(billedWh + between(-9000, 18_000), 50_000), -50_000));
        misdeed(officer(), address(amendments), abi.encodeCall(amendments.open, (zoneOf(home), "")));
        misdeed(officer(), address(amendments), abi.encodeCall(amendments.add, (job, slotOf(job), changes)));
        misdeed(officer(), address(amendments), abi.encodeCall(amendments.seal, (job)));
        carryOut(job, changes);
        if (contested) {
            uint32 watchful = zoneOf(home) == 1 ? 2 : 3;
            vm.prank(member(watchful));
            amendments.contest(job, watchful);
        }
        misdeed(officer(), address(amendments), abi.encodeCall(amendments.agree, (job)));
    }

    function carryOut(uint32 job, Change[] memory changes) private {
        Entry[] memory entries = recorded(zoneOf(changes[0].home()), slotOf(job));
        misdeed(
            officer(), address(amendments), abi.encodeCall(amendments.carryOut, (job, slotOf(job), entries, changes))
        );
    }

    function slotOf(uint32 job) private pure returns (uint32) {
        return DAY + job % (END - DAY);
    }
}

/// @dev Takes whatever is moved to it.
contract FalseSuccessor {
    address public predecessor;
    IERC20Metadata public token;

    constructor(Settlement from) {
        (predecessor, token) = (address(from), from.token());
    }

    function moveIn(uint32, address, int256) external {}
}

contract HostileOperatorTest is HostileOfficer {
    function test_theOperatorCostsAHomeNothingIfItContestsAndTheAmendmentCapIfNot() public {
        playEveryMarket();
    }

    function officer() internal view override returns (address) {
        return address(this);
    }

    function honestOfficer() internal pure override returns (address) {
        return ARBITER;
    }

    function meddle() internal override {
        super.meddle();
        (uint32 home, uint256 choice) = (uint32(1 + roll(HOMES)), roll(12));
        if (choice == 0) misdeed(officer(), address(registry), abi.encodeCall(registry.pause, ()));
        if (choice <= 4 && choice != 0) misdeed(officer(), address(registry), abi.encodeCall(registry.unpause, ()));
        if (choice == 5) registry.setShare(home, uint16(roll(2) * 65_535));
        if (choice == 6) {
            misdeed(officer(), address(registry), abi.encodeCall(registry.endMembership, (home, DAY + 1)));
        }
        if (choice == 7 || choice == 8) {
            Succession to = Succession(address(new FalseSuccessor(settlement)));
            misdeed(officer(), address(settlement), abi.encodeCall(settlement.announceMove, (to, CLOSING)));
        }
        if (choice == 9) {
            misdeed(officer(), address(carbon), abi.encodeCall(carbon.setGenerator, (1, 10_000, 0)));
        }
    }
}

contract HostileArbiterTest is HostileOfficer {
    function test_theArbiterCostsAHomeNothingIfItContestsAndTheAmendmentCapIfNot() public {
        playEveryMarket();
    }

    function officer() internal pure override returns (address) {
        return ARBITER;
    }
}

contract HostileRetailerTest is Season {
    function test_aRetailerThatEmptiesItsFloatOnlyDelaysTheBills() public {
        playEveryMarket();
    }

    function meddle() internal override {
        uint64 float = uint64(uint256(positive(settlement.retailerBalance())));
        misdeed(RETAILER, address(settlement), abi.encodeCall(settlement.withdrawRetailer, (float + 1e9)));
        if (oneIn(2)) misdeed(RETAILER, address(settlement), abi.encodeCall(settlement.withdrawRetailer, (float)));
        misdeed(RETAILER, address(settlement), abi.encodeCall(settlement.moveOut, (anyHonestHome())));
    }
}

contract HostileTariffKeyTest is Season {
    function test_whateverTheTariffNoHomePaysMoreThanTheGridWouldAtThatTariff() public {
        playEveryMarket();
    }

    /// @dev Prices up to the limit, below zero, equal, and the wrong way round.
    function firstDay() internal override returns (Tariff[] memory day) {
        day = super.firstDay();
        int256 most = int256(uint256(MAX_PRICE));
        for (uint256 i; i < END - DAY; ++i) {
            int256 export = between(-most, most);
            int256 retail = oneIn(5) ? between(-most, most) : between(export, oneIn(5) ? export + 1 : most);
            day[i] = Tariff(int32(SignedMath.min(retail, most)), int32(export));
            ++reached.misdeeds;
        }
    }

    function meddle() internal override {
        Tariff memory before = tariffAt(DAY + 1);
        uint32 firstSlot = DAY + [0, 1, 48, 480][roll(4)];
        misdeed(address(this), address(tariffs), abi.encodeCall(tariffs.publish, (firstSlot, flat(48, 2_000_000, 0))));
        vm.assertEq(tariffAt(DAY + 1).retail, before.retail, "a published price has changed");
    }
}

/// @dev The aggregator, which is also the staker behind home 5, and whose homes lie to earn its rewards.
contract HostileSubmitterTest is Lying {
    function test_aSubmitterThatWithholdsAndAltersCostsNoHomeMoreThanTheGrid() public {
        playEveryMarket();
    }

    function withholds() internal override returns (bool) {
        return oneIn(7);
    }

    function clearAs(uint32 zone, uint32 slot, CallAuction.ZoneBook[] memory all) internal override {
        CallAuction.ZoneBook[] memory altered = abi.decode(abi.encode(all), (CallAuction.ZoneBook[]));
        Order[] memory book_ = altered[0].orders;
        if (book_.length != 0) {
            book_[0] = book_[0].revised(book_[0].energyWh() * 10, book_[0].limitPrice());
            if (attempt(member(5), address(auction), abi.encodeCall(auction.clear, (zone, slot, altered)))) {
                revert("an altered book has cleared");
            }
        }
        super.clearAs(zone, slot, all);
    }

    /// @dev Settles with positions of its own making, and with a reading in an honest home's name.
    function meddle() internal override {
        uint32 slot = settlement.nextSlot(1);
        Position[] memory positions = new Position[](2);
        (positions[0], positions[1]) = (Positions.fill(1000, 5e9), Positions.fill(-1000, -5e9));
        misdeed(member(5), address(settlement), abi.encodeCall(settlement.settle, (1, slot, positions, nobody)));
        Readings.Reading[] memory forged = new Readings.Reading[](1);
        forged[0] = reading(1, 5, slot, 50_000);
        misdeed(member(5), address(settlement), abi.encodeCall(settlement.confirm, (1, slot, forged)));
    }

    /// @dev A hundredth of what the billed imports cost at the retail price.
    function assertOwnBound() internal override {
        int256 importedWh;
        for (uint32 i; i < HOMES * (END - DAY); ++i) {
            importedWh += positive(entryOf(i % HOMES + 1, DAY + i / HOMES).billedWh());
        }
        int256 kept = int256(credit.balanceOf(member(5)) / 1e9) - int256(staking.overpaid(member(5)));
        vm.assertLe(kept, importedWh * 300_000 / 100, "rewarded for energy that was not metered");
    }

    function assertReached(Reached memory all) internal pure override {
        vm.assertGe(all.lapses, 20, "lapses");
    }
}
