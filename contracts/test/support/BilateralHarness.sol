// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Signature} from "../../src/Types.sol";
import {Bilateral} from "../../src/mechanisms/Bilateral.sol";
import {Lot} from "../../src/rules/Lots.sol";
import {Harness} from "./Harness.sol";
import {vm} from "./Vm.sol";

/// @dev Moves that a home's member sends itself, so that an expected revert belongs to the move.
abstract contract BilateralHarness is Harness {
    uint256 internal constant ENDS = uint256(DAY) * 1800 - 1 hours;
    bytes32 internal constant SALT = "salt";

    function lotOf(uint32 home, uint32 slot, uint256 endsAt, uint16 flags, int24 quantity, int32 price)
        internal
        pure
        returns (Lot)
    {
        return Lot.wrap(uint176(bytes22(abi.encodePacked(home, slot, uint40(endsAt), flags, quantity, price))));
    }

    function send(Bilateral.Action action, uint32 home, Lot lot, int64 amount, bytes32 commitment) internal {
        vm.prank(member(home));
        bilateral.move(Bilateral.Move(action, home, lot, amount, commitment), Signature(0, 0));
    }

    function open(Lot lot) internal returns (Lot) {
        send(Bilateral.Action.Open, lot.home(), lot, 0, 0);
        return lot;
    }

    function bid(uint32 home, Lot lot, int32 price) internal {
        send(Bilateral.Action.Bid, home, lot, price, 0);
    }

    function commit(uint32 home, Lot lot, uint24 quantity, int32 price, int64 deposit) internal {
        send(Bilateral.Action.Commit, home, lot, deposit, keccak256(abi.encode(lot, home, quantity, price, SALT)));
    }

    function homes(uint32 first, uint32 second) internal pure returns (uint32[] memory ranking) {
        ranking = new uint32[](first == 0 ? 0 : second == 0 ? 1 : 2);
        if (first != 0) ranking[0] = first;
        if (second != 0) ranking[1] = second;
    }
}
