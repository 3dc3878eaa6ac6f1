// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Registry} from "../Registry.sol";
import {Settlement} from "../Settlement.sol";

/// @title A part that works beside the settlement. It holds no money, and charges homes only through their statements.
abstract contract AddOn {
    Settlement public immutable settlement;
    Registry internal immutable _registry;

    error NotSettlement(address caller);
    error ZoneNotSettled(uint32 zone, uint32 slot);

    modifier onlySettlement() {
        if (msg.sender != address(settlement)) revert NotSettlement(msg.sender);
        _;
    }

    constructor(Settlement settlement_) {
        settlement = settlement_;
        _registry = settlement_.registry();
    }

    /// @return zones How many there are.
    function _requireSettledEverywhere(uint32 slot) internal view returns (uint32 zones) {
        zones = _registry.zoneCount();
        for (uint32 zone = 1; zone <= zones; ++zone) {
            if (_registry.seatCount(zone) != 0 && settlement.nextSlot(zone) <= slot) revert ZoneNotSettled(zone, slot);
        }
    }
}
