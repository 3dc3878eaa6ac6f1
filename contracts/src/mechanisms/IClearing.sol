// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Order, Position, Tariff} from "../Types.sol";

/// @title A rule by which the call auction clears one slot's book, in place of the uniform price.
interface IClearing {
    /// @param hints The submitter's sorting and searching, which the rule checks and never trusts.
    /// @param seats One more than the highest seat in `orders`.
    /// @return fills By seat.
    /// @return trace Whatever the rule wants kept on the record.
    function clear(
        Order[] calldata orders,
        uint256[] calldata hints,
        Tariff calldata tariff,
        uint32 slot,
        uint256 seats
    ) external view returns (Position[] memory fills, uint256[] memory trace);
}
