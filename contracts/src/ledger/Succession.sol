// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {MemberKeys} from "../keys/MemberKeys.sol";
import {Ledger} from "./Ledger.sol";

/// @title A move to new contracts. The operator says where to; money goes only when its owner or the arbiter sends it.
/// @dev `moveIn` is what every version of these contracts calls on its successor, so it must never change.
abstract contract Succession is Ledger {
    using SafeERC20 for IERC20Metadata;

    /// @notice How long members have to withdraw, once a move to new contracts is announced.
    uint256 public constant NOTICE_SECONDS = 14 days;

    /// @notice Where the balances go, and the first slot that is settled there and not here. Zero until announced.
    Succession public successor;
    uint32 public closingSlot;

    address public immutable predecessor;

    event MoveAnnounced(address indexed successor, uint32 closingSlot);
    event BalanceMoved(uint32 indexed home, int256 change);
    event DebtInherited(uint32 indexed home, address indexed creditor, uint256 amount);

    error BadSuccessor(address successor);
    error NoticeTooShort(uint32 slot);
    error CannotMove(uint32 home);
    error CannotMoveFunds(address payee);

    constructor(address predecessor_) {
        predecessor = predecessor_;
    }

    /// @notice The operator names the contracts that take over from `slot` on. It can do so once.
    function announceMove(Succession to, uint32 slot) external {
        if (msg.sender != registry.owner()) revert MemberKeys.NotOperator(msg.sender);
        if (closingSlot != 0 || to.predecessor() != address(this) || address(to.token()) != address(token)) {
            revert BadSuccessor(address(to));
        }
        if (uint256(slot) * registry.slotSeconds() < block.timestamp + NOTICE_SECONDS) revert NoticeTooShort(slot);
        (successor, closingSlot) = (to, slot);
        emit MoveAnnounced(address(to), slot);
    }

    /// @notice Takes a home's balance or arrears to the successor. What is finer than the token stays.
    /// @dev Arrears move with no money, as the retailer advanced them. Only it or the arbiter moves those, since a
    /// successor of the operator's choosing could forget them. Without a retailer, they stay until they are paid.
    function moveOut(uint32 home) external {
        address member = registry.memberOf(home);
        _repayDebt(home);
        int256 balance = _balanceOf(home);
        bool allowed = balance < 0 ? hasRetailer && _mayMove(owner()) : _mayMove(member);
        if (!allowed) revert CannotMove(home);
        uint64 amount = _transferable(balance);
        if (balance > 0) balance = int256(uint256(amount));
        // A member alone could otherwise cut short the wait for its earnings.
        if (!_isArbiterInTime()) _notePaidOut(home, amount);

        _move(home, -balance, 0);
        emit BalanceMoved(home, -balance);
        _push(address(successor), amount);
        successor.moveIn(home, member, balance);
    }

    /// @notice Takes over a home's balance from the predecessor. Arrears stay owed to the retailer that supplied.
    /// @dev The predecessor is not taken at its word: money must have come, and arrears must have been accepted.
    function moveIn(uint32 home, address member, int256 balance) external {
        if (msg.sender != predecessor || member != registry.memberOf(home)) revert CannotMove(home);
        address supplier = Ledger(predecessor).owner();
        if (balance < 0) registry.useAcceptedArrears(home, supplier, uint256(-balance));
        if (balance >= 0) {
            _countIn(uint256(balance));
            emit BalanceMoved(home, balance);
            _payIn(home, uint256(balance));
        } else if (supplier == owner()) {
            emit BalanceMoved(home, balance);
            // The retailer advanced this before, so it is owed what the home can pay now, and advances nothing.
            _moveRetailer(_move(home, balance, 0) - balance);
        } else {
            debtOf[home] = Debt(supplier, debtOf[home].amount + uint96(uint256(-balance)));
            emit DebtInherited(home, supplier, uint256(-balance));
            _repayDebt(home);
        }
    }

    /// @dev Sends a payee's funds to those of `heir` at the successor. Zero stands for the retailer on either side.
    function _moveFundsOut(address payee, address heir) internal {
        uint64 amount = _transferable(payee == address(0) ? int256(retailerBalance) : funds[payee]);
        _takeFunds(payee, amount);
        token.forceApprove(address(successor), _countOut(amount));
        successor.fund(heir, amount);
    }

    /// @return Whether the caller may send money of `holder` to the successor.
    function _mayMove(address holder) internal view returns (bool) {
        return closingSlot != 0 && (msg.sender == holder || _isArbiterInTime());
    }

    /// @dev From a day before the successor takes over. No single party can both pick the successor and move money.
    function _isArbiterInTime() private view returns (bool) {
        return msg.sender == registry.arbiter() && msg.sender != registry.owner()
            && block.timestamp + 1 days >= uint256(closingSlot) * registry.slotSeconds();
    }
}
