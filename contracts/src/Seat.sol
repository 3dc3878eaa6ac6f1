// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

/// @dev A home's place in its zone, in one word: first slot (32 bits), home (32), gateway (160).
type Seat is uint256;

using Seats for Seat global;

library Seats {
    function pack(address gateway_, uint32 home_, uint32 firstSlot_) internal pure returns (Seat) {
        return Seat.wrap((uint256(firstSlot_) << 192) | (uint256(home_) << 160) | uint160(gateway_));
    }

    /// @return The address that signs for the home; zero while it is revoked.
    function gateway(Seat seat) internal pure returns (address) {
        return address(uint160(Seat.unwrap(seat)));
    }

    function home(Seat seat) internal pure returns (uint32) {
        return uint32(Seat.unwrap(seat) >> 160);
    }

    /// @return The first slot in which the home takes part.
    function firstSlot(Seat seat) internal pure returns (uint32) {
        return uint32(Seat.unwrap(seat) >> 192);
    }
}
