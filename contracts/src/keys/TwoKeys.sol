// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

/// @title Steps that no single key may take: one party asks, and another asks for the very same.
abstract contract TwoKeys {
    struct Request {
        address by;
        uint48 expiresAt;
    }

    uint256 public constant REQUEST_SECONDS = 30 days;

    mapping(bytes32 step => Request) private _requests;

    /// @dev `by` has asked for `step`, which now waits for a second key.
    event SecondKeyNeeded(bytes32 indexed step, uint32 indexed home, address by);

    error NotAParty(address caller);

    /// @dev Notes that the caller asks for `step`, which concerns `home`.
    /// @param parties Who may ask now. An earlier request counts only while its key is still among them, so nobody
    /// can agree with itself by handing its role to a second key of its own.
    /// @return Whether another party has asked for it too.
    function _agreed(bytes32 step, uint32 home, address[3] memory parties) internal returns (bool) {
        if (!_isAmong(msg.sender, parties)) revert NotAParty(msg.sender);
        Request memory first = _requests[step];
        if (block.timestamp < first.expiresAt && first.by != msg.sender && _isAmong(first.by, parties)) {
            delete _requests[step];
            return true;
        }
        _requests[step] = Request(msg.sender, uint48(block.timestamp + REQUEST_SECONDS));
        emit SecondKeyNeeded(step, home, msg.sender);
        return false;
    }

    function _isAmong(address key, address[3] memory parties) private pure returns (bool) {
        return key == parties[0] || key == parties[1] || key == parties[2];
    }
}
