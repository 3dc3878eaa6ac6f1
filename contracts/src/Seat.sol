// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

/// @dev A home's place in its zone, in one word: home (32 bits), first slot (24), end slot (24), static key (16),
/// gateway (160). Zero is a vacant seat. 24 bits count quarter hours until the year 2448.
type Seat is uint256;

using Seats for Seat global;

library Seats {
    /// @dev The end slot of a membership that has no end yet.
    uint32 internal constant NO_END = type(uint24).max;

    /// @dev The caller knows that each slot fits 24 bits.
    function pack(uint32 home_, uint32 firstSlot_, uint32 endSlot_, uint16 share_, address gateway_)
        internal
        pure
        returns (Seat)
    {
        uint256 slots = (uint256(firstSlot_) << 200) | (uint256(endSlot_) << 176);
        return Seat.wrap((uint256(home_) << 224) | slots | (uint256(share_) << 160) | uint160(gateway_));
    }

    function withGateway(Seat seat, address gateway_) internal pure returns (Seat) {
        return pack(home(seat), firstSlot(seat), endSlot(seat), share(seat), gateway_);
    }

    function withShare(Seat seat, uint16 share_) internal pure returns (Seat) {
        return pack(home(seat), firstSlot(seat), endSlot(seat), share_, gateway(seat));
    }

    function withEndSlot(Seat seat, uint32 endSlot_) internal pure returns (Seat) {
        return pack(home(seat), firstSlot(seat), endSlot_, share(seat), gateway(seat));
    }

    function isVacant(Seat seat) internal pure returns (bool) {
        return Seat.unwrap(seat) == 0;
    }

    function takesPartIn(Seat seat, uint256 slot) internal pure returns (bool) {
        return firstSlot(seat) <= slot && slot < endSlot(seat);
    }

    function home(Seat seat) internal pure returns (uint32) {
        return uint32(Seat.unwrap(seat) >> 224);
    }

    /// @return The first slot in which the home takes part.
    function firstSlot(Seat seat) internal pure returns (uint32) {
        return uint24(Seat.unwrap(seat) >> 200);
    }

    /// @return The first slot in which it no longer does.
    function endSlot(Seat seat) internal pure returns (uint32) {
        return uint24(Seat.unwrap(seat) >> 176);
    }

    /// @return The home's weight when a zone shares by static keys.
    function share(Seat seat) internal pure returns (uint16) {
        return uint16(Seat.unwrap(seat) >> 160);
    }

    /// @return The address that signs for the home; zero while it is revoked.
    function gateway(Seat seat) internal pure returns (address) {
        return address(uint160(Seat.unwrap(seat)));
    }
}
