// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Seat} from "./Seat.sol";

/// @title A zone's seats, kept as code. Reading them costs 3 gas each, where storage costs 2,100.
/// @dev The code starts with STOP, so that it cannot be run.
contract RosterCopy {
    constructor(Seat[] memory seats) {
        bytes memory code = abi.encodePacked(bytes1(0), seats);
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            return(add(code, 32), mload(code))
        }
    }
}
