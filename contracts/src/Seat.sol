// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

/// @dev A home's place in its zone, in one word: static key (16 bits), first slot (32), home (32), gateway (160).
type Seat is uint256;

using Seats for Seat global;

library Seats {
    function pack(address gateway_, uint32 home_, uint32 firstSlot_, uint16 share_) internal pure returns (Seat) {
        uint256 head = (uint256(share_) << 224) | (uint256(firstSlot_) << 192);
        return Seat.wrap(head | (uint256(home_) << 160) | uint160(gateway_));
    }

    function homes(Seat[] memory seats) internal pure returns (uint32[] memory found) {
        found = new uint32[](seats.length);
        for (uint256 i; i < seats.length; ++i) {
            found[i] = home(seats[i]);
        }
    }

    /// @return The home's weight when a zone shares by static keys.
    function share(Seat seat) internal pure returns (uint16) {
        return uint16(Seat.unwrap(seat) >> 224);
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
