// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Order} from "../src/Types.sol";
import {AddOn} from "../src/addons/AddOn.sol";
import {Credit} from "../src/addons/Credit.sol";
import {BilledSlot} from "../src/addons/IFollowsSlots.sol";
import {Staking} from "../src/addons/Staking.sol";
import {MemberKeys} from "../src/keys/MemberKeys.sol";
import {Book} from "../src/rules/Book.sol";
import {Harness} from "./support/Harness.sol";
import {Hints} from "./support/Hints.sol";
import {vm} from "./support/Vm.sol";

/// @dev Members 1 and 2 stake 30 and 10. A missed turn costs a tenth, and a clearing earns a hundredth of its value.
contract StakingTest is Harness {
    Order[] private accepted;
    uint256[] private ranking;
    address private due;
    address private other;

    function setUp() public override {
        Options memory options = plain();
        options.stake = true;
        deploy(options);
        stake(member(1), 30e9);
        stake(member(2), 10e9);
        due = staking.chosen(1, DAY, tariffs.gateOf(DAY));
        other = due == member(1) ? member(2) : member(1);
    }

    function solverOf(address staker) private pure returns (address) {
        return address(uint160(staker) << 16);
    }

    function stake(address staker, uint64 amount) private {
        credit.mint(staker, uint256(amount) * 1e9);
        vm.prank(staker);
        credit.approve(address(staking), type(uint256).max);
        vm.prank(staker);
        staking.stake(amount, solverOf(staker));
    }

    function submit(address solver) private {
        vm.prank(solver);
        auction.clear(1, DAY, books(accepted, ranking));
    }

    function settle(int24[3] memory energyWh) private {
        endOf(DAY, 0);
        settlement.settle(1, DAY, cleared(1, DAY), readings(DAY, energyWh, 3));
    }

    function test_turnsFollowTheStakes() public view {
        uint256 first;
        for (uint32 slot = DAY; slot < DAY + 48; ++slot) {
            if (staking.chosen(1, slot, tariffs.gateOf(DAY)) == member(1)) ++first;
        }
        vm.assertEq((first + 1) / 3, uint256(12));
    }

    function test_inItsWindowOnlyTheChosenStakerClearsAndItCompensatesTheLosses() public {
        staking.setLossCoefficient(1, 5e6);
        (accepted, ranking) = book();
        stake(other, 1000e9); // Too late to change the draw.
        vm.expectPartialRevert(Staking.NotYourTurn.selector);
        submit(solverOf(other));
        submit(solverOf(due));
        vm.assertEq(credit.balanceOf(due), uint256(0));
        settle([int24(-2000), 2000, 0]);
        vm.assertEq(credit.balanceOf(due), uint256(0.004e18));
        vm.assertEq(credit.balanceOf(NETWORK), uint256(40 * 200_000e9));
    }

    function test_aTradeThatTheMetersDoNotBearOutMintsNothing() public {
        (accepted, ranking) = book();
        uint256 supply = credit.totalSupply();
        submit(solverOf(due));
        settle([int24(0), 0, 0]);
        vm.assertEq(credit.totalSupply(), supply);
    }

    function test_aRewardForFalseReadingsComesOutOfTheStakeOnceTheyAreAmended() public {
        (accepted, ranking) = book();
        (uint256 supply, uint256 staked) = (credit.totalSupply(), staking.stakeOf(due));
        submit(solverOf(due));
        settle([int24(-2000), 2000, 0]);
        vm.prank(due);
        staking.unstake();
        amend(DAY, change(1, -2000, 0));
        vm.assertEq(staking.overpaid(due), uint256(0.004e9));
        staking.withdraw(due);
        vm.assertEq(credit.balanceOf(due), staked * 1e9);
        vm.assertEq(credit.totalSupply(), supply);
    }

    function test_aMissedTurnIsSlashedOnceHoweverManySlotsItHad() public {
        auction.submit(1, DAY, orderAllDay(1, -1000, 100_000));
        auction.submit(1, DAY, orderAllDay(2, 1000, 300_000));
        accepted = [booked(1, DAY, -1000, 100_000), booked(2, DAY, 1000, 300_000)];
        vm.warp(tariffs.gateOf(DAY) + 15 minutes);
        for (uint32 slot = DAY; slot < DAY + 48; ++slot) {
            vm.prank(solverOf(member(1)));
            auction.clear(1, slot, books(accepted, Hints.ranking(accepted, slot)));
        }
        vm.assertEq(staking.stakeOf(member(1)), uint256(27e9));
        vm.assertEq(staking.stakeOf(member(2)), uint256(9e9));
    }

    function test_aWrongSubmissionChangesNothing() public {
        (accepted, ranking) = book();
        (ranking[0], ranking[1]) = (0, 1);
        uint256 supply = credit.totalSupply();
        vm.expectPartialRevert(Book.BadRanking.selector);
        submit(solverOf(due));
        vm.assertEq(credit.totalSupply(), supply);
    }

    function test_afterTheWindowAnyStakerClearsAndTheChosenOneIsSlashedEvenIfLeaving() public {
        (accepted, ranking) = book();
        uint256 staked = staking.stakeOf(due);
        vm.prank(due);
        staking.unstake();
        vm.warp(tariffs.gateOf(DAY) + 15 minutes);
        vm.expectPartialRevert(Staking.NotYourTurn.selector);
        submit(STRANGER);
        submit(solverOf(other));
        vm.assertEq(staking.solverOf(1, DAY), other);

        vm.expectPartialRevert(Staking.StillLocked.selector);
        staking.withdraw(due);
        vm.warp(tariffs.gateOf(DAY) + 7 days);
        staking.withdraw(due);
        vm.assertEq(credit.balanceOf(due), staked * 0.9e9);
        stake(member(3), 10e9);
    }

    function test_onceTheSlotBeginsAnyoneClearsForNothing() public {
        (accepted, ranking) = book();
        vm.warp(uint256(DAY) * 1800);
        clear(accepted, ranking);
        vm.assertEq(staking.solverOf(1, DAY), address(0));
        vm.assertEq(staking.stakeOf(member(1)) + staking.stakeOf(member(2)), uint256(due == member(1) ? 37e9 : 39e9));
    }

    function test_withNothingStakedAnyoneClearsAtOnce() public {
        for (uint32 home = 1; home <= 2; ++home) {
            vm.prank(member(home));
            staking.unstake();
        }
        vm.assertEq(trade()[1].energyWh(), 2000);
    }

    function test_aSlotWithNoTradeEarnsNothing() public {
        accepted.push(order(1, 1000, 1));
        ranking.push(0);
        vm.warp(tariffs.gateOf(DAY));
        submit(solverOf(due));
        settle([int24(1000), -1000, 0]);
        vm.assertEq(credit.balanceOf(due), uint256(0));
    }

    function test_onlyMembersHoldCreditOrStakeAndOnlyTheOperatorIssuesIt() public {
        credit.mint(member(3), 20e18);
        vm.prank(member(3));
        vm.expectPartialRevert(Credit.NotAMember.selector);
        credit.transfer(STRANGER, 1);
        vm.expectPartialRevert(Credit.NotAMember.selector);
        staking.stake(10e9, address(1));
        bytes[3] memory calls = [
            abi.encodeCall(credit.mint, (member(3), 1)),
            abi.encodeCall(credit.admit, (STRANGER)),
            abi.encodeCall(staking.setLossCoefficient, (1, 1))
        ];
        for (uint256 i; i < 3; ++i) {
            vm.prank(member(3));
            (bool passed, bytes memory reason) = (i < 2 ? address(credit) : address(staking)).call(calls[i]);
            require(!passed && bytes4(reason) == MemberKeys.NotOperator.selector);
        }
        vm.expectPartialRevert(Staking.NotAuction.selector);
        staking.solved(address(this), 1, 1, DAY, 1);
        BilledSlot memory done;
        vm.expectPartialRevert(AddOn.NotSettlement.selector);
        staking.afterSlot(done);
    }

    function test_stakesHaveAMinimumAndALimitAndASolverHasOneStaker() public {
        vm.prank(member(3));
        vm.expectPartialRevert(Staking.StakeTooSmall.selector);
        staking.stake(9e9, address(1));
        vm.prank(member(3));
        vm.expectPartialRevert(Staking.SolverTaken.selector);
        staking.stake(10e9, solverOf(member(1)));
        for (uint32 home = 4; home <= 65; ++home) {
            registry.enrol(1, member(home), address(uint160(home)), DAY);
            stake(member(home), 10e9);
        }
        vm.prank(member(3));
        vm.expectPartialRevert(Staking.TooManyStakers.selector);
        staking.stake(10e9, address(1));
    }

    function test_badTermsAreRefused() public {
        Staking.Terms memory terms = Staking.Terms(1, 2 days, 0, 0, 0);
        refusedAtCreation("Staking", abi.encode(credit, address(0), NETWORK, terms), MemberKeys.ZeroAddress.selector);
        refusedAtCreation("Staking", abi.encode(credit, auction, STRANGER, terms), Credit.NotAMember.selector);
        terms.unstakeSeconds -= 1;
        refusedAtCreation("Staking", abi.encode(credit, auction, NETWORK, terms), Staking.BadStakeTerms.selector);
        refusedAtCreation("Credit", abi.encode(registry, address(0)), MemberKeys.ZeroAddress.selector);
    }
}
