// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Role} from "./Role.sol";
import {TwoKeys} from "./TwoKeys.sol";

/// @title The keys that answer for the community and its homes, and how each is replaced.
/// @notice The owner is the operator. The arbiter is the second, independent key, without which the operator can take
/// nobody's money. A community may do without one; what needs it can then not be done.
abstract contract MemberKeys is Role, TwoKeys {
    /// @dev The key that may take over a home, and from when.
    struct Handover {
        address to;
        uint48 notBefore;
    }

    /// @notice How long a member has to stop a recovery that it did not ask for.
    uint256 public constant RECOVERY_SECONDS = 14 days;

    address public arbiter;
    address public pendingArbiter;
    /// @notice Every key that has been a member's. It stays so, in order that it can still hold the community's credit.
    mapping(address member => bool) public isMember;
    mapping(uint32 home => Handover) public handoverOf;

    mapping(uint32 home => address) private _members;

    event ArbiterOffered(address indexed to);
    event ArbiterChanged(address indexed arbiter);
    /// @dev `to` is zero when an offer is withdrawn or a recovery is stopped.
    event MemberKeyOffered(uint32 indexed home, address to, uint256 notBefore);
    event MemberKeyChanged(uint32 indexed home, address member);

    error NotOperator(address caller);
    error NotArbiter(address caller);
    error NotIndependent(address arbiter);
    error NotMember(uint32 home, address caller);
    error NotOffered(address caller);
    error RecoveryWaiting(uint32 home, uint256 endsAt);
    error UnknownHome(uint32 home);
    error ZeroAddress();

    constructor(address arbiter_) {
        _setArbiter(arbiter_);
    }

    /// @notice The arbiter names its successor, who then accepts.
    function offerArbiter(address to) external {
        if (msg.sender != arbiter) revert NotArbiter(msg.sender);
        pendingArbiter = to;
        emit ArbiterOffered(to);
    }

    function acceptArbiter() external {
        if (msg.sender != pendingArbiter) revert NotOffered(msg.sender);
        delete pendingArbiter;
        _setArbiter(msg.sender);
    }

    /// @notice A member names its new key, which then accepts. Naming zero withdraws that, or stops a recovery.
    function offerMemberKey(uint32 home, address to) external {
        if (msg.sender != memberOf(home)) revert NotMember(home, msg.sender);
        _offer(home, to, block.timestamp);
    }

    /// @notice For a member that has lost its key: the operator and the arbiter both name a new one. It can accept
    /// after a wait, during which the old key can still stop it.
    function recoverMemberKey(uint32 home, address to) external {
        memberOf(home); // Reverts for an unknown home.
        if (_agreed(keccak256(abi.encode("member", home, to)), home, [owner(), arbiter, address(0)])) {
            _offer(home, to, block.timestamp + RECOVERY_SECONDS);
        }
    }

    /// @notice The new key takes over a home, with its balance and its statement.
    function acceptMemberKey(uint32 home) external {
        Handover memory handover = handoverOf[home];
        if (msg.sender != handover.to) revert NotOffered(msg.sender);
        if (block.timestamp < handover.notBefore) revert RecoveryWaiting(home, handover.notBefore);
        delete handoverOf[home];
        _setMember(home, msg.sender);
        emit MemberKeyChanged(home, msg.sender);
    }

    /// @return member The key that alone can withdraw the home's money.
    function memberOf(uint32 home) public view returns (address member) {
        member = _members[home];
        if (member == address(0)) revert UnknownHome(home);
    }

    function _setMember(uint32 home, address member) internal {
        if (member == address(0)) revert ZeroAddress();
        _members[home] = member;
        isMember[member] = true;
    }

    function _setArbiter(address to) private {
        if (to == owner()) revert NotIndependent(to);
        arbiter = to;
        emit ArbiterChanged(to);
    }

    function _offer(uint32 home, address to, uint256 notBefore) private {
        handoverOf[home] = Handover(to, uint48(notBefore));
        emit MemberKeyOffered(home, to, notBefore);
    }
}
