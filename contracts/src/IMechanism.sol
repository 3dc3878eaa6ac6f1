// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Position} from "./Types.sol";

/// @title All that settlement asks of a way to trade.
/// @notice Settlement assumes that a mechanism holds only what a home's gateway signed for, and names each
/// amount that it held as the escrow of exactly one position. That energy and payments balance, it checks.
interface IMechanism {
    /// @notice Reverts unless `positions`, by seat, are the final outcome of `slot` in `zone`.
    function requireOutcome(uint32 zone, uint32 slot, Position[] calldata positions) external view;
}
