// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Accounts} from "./Accounts.sol";

/// @title Earnings wait before they leave, so that a false export can be amended while its money is still here.
/// @notice What a member has paid in, it can take out at any time. For more, it asks, and waits.
abstract contract Payouts is Accounts {
    /// @dev `paidIn` can be withdrawn at once, and `requested` for 30 days from `readyAt` on.
    struct Payout {
        uint72 paidIn;
        uint72 requested;
        uint48 readyAt;
    }

    uint256 private constant REQUEST_SECONDS = 30 days;

    /// @notice Zero if earnings do not wait.
    uint32 public immutable payoutSeconds;

    mapping(uint32 home => Payout) public payoutOf;

    event PayoutRequested(uint32 indexed home, uint256 amount, uint256 readyAt);

    error EarningsWaiting(uint32 home, uint256 available, uint256 readyAt);

    constructor(uint32 payoutSeconds_) {
        payoutSeconds = payoutSeconds_;
    }

    /// @dev Covers the earnings that the home has now, and replaces any earlier request.
    function _requestPayout(uint32 home) internal {
        Payout storage payout = payoutOf[home];
        payout.requested = uint72(uint256(SignedMath.max(_balanceOf(home) - int256(uint256(payout.paidIn)), 0)));
        payout.readyAt = uint48(block.timestamp + payoutSeconds);
        emit PayoutRequested(home, payout.requested, payout.readyAt);
    }

    /// @dev Call it once the balance includes `amount`. Earlier deposits count only as far as they are not spent.
    function _notePaidIn(uint32 home, uint256 amount) internal {
        if (payoutSeconds == 0) return;
        uint256 balance = uint256(SignedMath.max(_balanceOf(home), 0));
        payoutOf[home].paidIn = uint72(Math.min(payoutOf[home].paidIn + amount, balance));
    }

    /// @dev Reverts unless the home may take out this much now.
    function _notePaidOut(uint32 home, uint64 amount) internal {
        if (payoutSeconds == 0) return;
        Payout storage payout = payoutOf[home];
        // A request lapses, or it could be kept for earnings that have not waited.
        bool due = block.timestamp >= payout.readyAt && block.timestamp < uint256(payout.readyAt) + REQUEST_SECONDS;
        uint256 ready = due ? payout.requested : 0;
        if (amount > payout.paidIn + ready) revert EarningsWaiting(home, payout.paidIn + ready, payout.readyAt);
        uint72 earnings = uint72(Math.min(amount, ready));
        payout.requested -= earnings;
        payout.paidIn -= amount - earnings;
    }
}
