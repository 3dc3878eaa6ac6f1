// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ownable2Step} from "@openzeppelin/contracts/access/Ownable2Step.sol";

/// @title An owner that changes in two steps and can never be given up, so that no slip leaves a role empty.
abstract contract Role is Ownable2Step {
    error CannotRenounce();

    function renounceOwnership() public pure override {
        revert CannotRenounce();
    }
}
