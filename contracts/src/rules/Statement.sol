// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {Quality} from "../Types.sol";

/// @title A line of a home's statement, and the running digest by which its gateway verifies all of them.
/// @dev A line is one word: slot (32 bits), quality (8), kind (8), position (24), metered (24) and pooled (32)
/// energy, payment (64), adjustment (64). Mirrors `peerwatt_market.statement`.
library Statement {
    enum Kind {
        Slot,
        Correction,
        Release,
        Amendment,
        Shortfall,
        ServiceFee,
        GridFee,
        BetweenZones,
        Allowance,
        Carbon,
        Reshare
    }

    /// @dev The caller knows that each value fits its field.
    function line(uint32 slot, Kind kind, int256 position, int256 metered, int256 pooled, int256 payment_, int256 cost)
        internal
        pure
        returns (bytes32)
    {
        return bytes32(
            (uint256(slot) << 224) | (uint256(kind) << 208) | (uint256(uint24(int24(position))) << 184)
                | (uint256(uint24(int24(metered))) << 160) | (uint256(uint32(int32(pooled))) << 128)
                | (uint256(uint64(int64(payment_))) << 64) | uint64(int64(cost))
        );
    }

    /// @return A line that only charges a home, or if `amount` is negative, pays it.
    function charge(uint32 slot, Kind kind, int256 amount) internal pure returns (bytes32) {
        return line(slot, kind, 0, 0, 0, amount, 0);
    }

    /// @return The line of `kind` that takes a statement from `was` to `is_`.
    function difference(uint32 slot, Kind kind, bytes32 was, bytes32 is_) internal pure returns (bytes32) {
        // Each field has room for the difference of any two values that it can really take.
        unchecked {
            return line(
                slot,
                kind,
                positionWh(is_) - positionWh(was),
                meteredWh(is_) - meteredWh(was),
                pooledWh(is_) - pooledWh(was),
                payment(is_) - payment(was),
                adjustment(is_) - adjustment(was)
            );
        }
    }

    function withQuality(bytes32 line_, Quality quality) internal pure returns (bytes32) {
        return line_ | bytes32(uint256(quality) << 216);
    }

    /// @return Whether the line moves neither energy nor money.
    function isEmpty(bytes32 line_) internal pure returns (bool) {
        return uint208(uint256(line_)) == 0;
    }

    /// @return Whether a line belongs in a statement: it is not empty, or it says that a reading is now known.
    function isWorthPosting(bytes32 line_) internal pure returns (bool) {
        uint8 kind = uint8(uint256(line_) >> 208);
        return !isEmpty(line_) || (kind >= uint8(Kind.Correction) && kind <= uint8(Kind.Amendment));
    }

    function positionWh(bytes32 line_) internal pure returns (int256) {
        return int24(uint24(uint256(line_) >> 184));
    }

    function meteredWh(bytes32 line_) internal pure returns (int256) {
        return int24(uint24(uint256(line_) >> 160));
    }

    function pooledWh(bytes32 line_) internal pure returns (int256) {
        return int32(uint32(uint256(line_) >> 128));
    }

    function payment(bytes32 line_) internal pure returns (int256) {
        return int64(uint64(uint256(line_) >> 64));
    }

    function adjustment(bytes32 line_) internal pure returns (int256) {
        return int64(uint64(uint256(line_)));
    }

    function extend(bytes20 digest, bytes32 line_) internal pure returns (bytes20) {
        return bytes20(Hashes.efficientKeccak256(digest, line_));
    }
}
