// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {Position, Quality} from "../Types.sol";

/// @title A line of a home's statement, and the running digest by which its gateway verifies all of them.
/// @dev A line is one word: slot (32 bits), quality (8), kind (8), position (24), metered (24) and pooled (32)
/// energy, payment (64), adjustment (64). Mirrors `peerwatt_market.statement`.
library Statement {
    enum Kind {
        Slot,
        Correction
    }

    /// @dev The caller knows that each value fits its field.
    function line(
        uint32 slot,
        Quality quality,
        Kind kind,
        Position position,
        int256 meteredWh,
        int256 pooledWh,
        int256 adjustment_
    ) internal pure returns (bytes32) {
        return bytes32(
            (uint256(slot) << 224) | (uint256(quality) << 216) | (uint256(kind) << 208)
                | (uint256(uint24(int24(position.energyWh()))) << 184) | (uint256(uint24(int24(meteredWh))) << 160)
                | (uint256(uint32(int32(pooledWh))) << 128) | (uint256(uint64(int64(position.payment()))) << 64)
                | uint64(int64(adjustment_))
        );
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
