// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";

/// @title Play money for demos and trials. A real community names an ERC-20 of its own.
contract TrialToken is ERC20("Peerwatt trial money", "TRIAL") {
    constructor(address holder) {
        _mint(holder, 1e12 * 10 ** decimals());
    }
}
