// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Tariffs} from "./Tariffs.sol";

/// @title What the registry asks of the settlement.
/// @dev The settlement's bases import the registry. If that imported the settlement, whether they compile would depend
/// on the order of the files.
interface ISettlementProgress {
    /// @notice The slot that `zone` settles next.
    function nextSlot(uint32 zone) external view returns (uint32);

    /// @notice The tokens that have been paid in and not out.
    function tokensHeld() external view returns (uint256);

    /// @notice The contract that knows which days take orders.
    function tariffs() external view returns (Tariffs);
}
