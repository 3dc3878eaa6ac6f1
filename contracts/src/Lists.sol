// SPDX-License-Identifier: Apache-2.0
// solhint-disable no-inline-assembly
pragma solidity ^0.8.28;

import {Entry} from "./Entry.sol";

/// @title Reads a list without checking the index. Those checks would be a tenth of the gas of billing a slot.
/// @dev Only for a loop over the seats of a zone, and lists that were made with that many. Writing stays checked.
library Lists {
    function get(int256[] memory list, uint256 i) internal pure returns (int256 value) {
        assembly ("memory-safe") {
            value := mload(add(add(list, 32), mul(i, 32)))
        }
    }

    function get(Entry[] calldata list, uint256 i) internal pure returns (Entry value) {
        assembly ("memory-safe") {
            value := calldataload(add(list.offset, mul(i, 32)))
        }
    }
}
