// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {Statement} from "../rules/Statement.sol";

/// @title Each home's account, in one word, so that one storage proof shows a gateway its balance and its statement.
/// @dev Gateways prove `_accounts` at storage slot 0, so this must be the first base with storage.
abstract contract Accounts {
    /// @dev The statement's digest (160 bits), its number of lines (24), and the balance (72).
    mapping(uint32 home => uint256) private _accounts;

    function accounts(uint32 home) external view returns (int256 balance, uint24 lines, bytes20 digest) {
        uint256 word = _accounts[home];
        return (_balanceOf(home), uint24(word >> 72), bytes20(bytes32(word)));
    }

    /// @dev Every change of a home's account passes through here. A `line` of zero adds none to its statement.
    /// @return repaid Arrears paid off, or if negative, run up.
    function _move(uint32 home, int256 amount, bytes32 line) internal returns (int256 repaid) {
        uint256 word = _accounts[home];
        // A 72-bit balance and a 72-bit amount; and 2^24 lines are 47 years of quarter hours, at ten lines each.
        unchecked {
            int256 before = int72(uint72(word));
            int256 balance = before + amount;
            if (balance != int72(balance)) revert SafeCast.SafeCastOverflowedIntDowncast(72, balance);
            (bytes20 digest, uint24 lines) = (bytes20(bytes32(word)), uint24(word >> 72));
            if (line != 0) (digest, lines) = (Statement.extend(digest, line), lines + 1);
            _accounts[home] = uint256(bytes32(digest)) | (uint256(lines) << 72) | uint72(uint256(balance));
            repaid = _repaid(before, balance);
        }
    }

    /// @return How much less is owed after a balance has changed; negative if more is.
    function _repaid(int256 before, int256 balance) internal pure returns (int256) {
        // Two numbers of the same sign.
        unchecked {
            return (balance < 0 ? balance : int256(0)) - (before < 0 ? before : int256(0));
        }
    }

    function _balanceOf(uint32 home) internal view returns (int256) {
        return int72(uint72(_accounts[home]));
    }
}
