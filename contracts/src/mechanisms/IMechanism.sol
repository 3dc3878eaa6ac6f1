// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Position} from "../Types.sol";

/// @title All that settlement asks of a way to trade.
/// @notice Settlement assumes that a mechanism holds only what a home signed for, that each amount held is freed
/// once, that every price lies within the tariff, and that what zones trade with each other adds up to zero.
/// That a zone's own trade balances, it checks.
interface IMechanism {
    error WrongPositions(uint32 zone, uint32 slot);

    /// @notice Reverts unless `positions`, by seat, are the final outcome of `slot` in `zone`.
    function requireOutcome(uint32 zone, uint32 slot, Position[] calldata positions) external view;
}
