// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";
import {Registry} from "../Registry.sol";
import {MemberKeys} from "../keys/MemberKeys.sol";

/// @title The community's credit: one is worth one of its currency, and only its members can hold any.
/// @notice The operator issues it against money paid in, and admits the few accounts that are not members: the
/// retailer, the network operator, the treasury and the contracts. Solvers' rewards are the only other source.
contract Credit is ERC20("Peerwatt community credit", "CREDIT") {
    Registry public immutable registry;
    address public immutable staking;

    mapping(address account => bool) public admitted;

    event Admitted(address indexed account);

    error NotAMember(address account);

    constructor(Registry registry_, address staking_) {
        if (staking_ == address(0)) revert MemberKeys.ZeroAddress();
        (registry, staking) = (registry_, staking_);
        admitted[staking_] = true;
    }

    /// @dev For good: an account that could be shut out again could block a clearing that pays it.
    function admit(address account) external {
        if (msg.sender != registry.owner()) revert MemberKeys.NotOperator(msg.sender);
        admitted[account] = true;
        emit Admitted(account);
    }

    function mint(address to, uint256 amount) external {
        if (msg.sender != staking && msg.sender != registry.owner()) revert MemberKeys.NotOperator(msg.sender);
        _mint(to, amount);
    }

    function burn(uint256 amount) external {
        _burn(msg.sender, amount);
    }

    function mayHold(address account) public view returns (bool) {
        return admitted[account] || registry.isMember(account);
    }

    function _update(address from, address to, uint256 amount) internal override {
        if (to != address(0) && !mayHold(to)) revert NotAMember(to);
        super._update(from, to, amount);
    }
}
