// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ownable, Ownable2Step} from "@openzeppelin/contracts/access/Ownable2Step.sol";
import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {Accounts} from "./Accounts.sol";
import {Registry} from "./Registry.sol";
import {Statement} from "./rules/Statement.sol";

/// @title The community's money. The owner is the retailer, and owns only the retailer's balance.
/// @notice The tokens held always cover the positive balances, the escrow, the retailer's balance and the other funds.
/// A negative balance is arrears: the retailer has advanced that much, and is repaid first from what the home receives.
/// Nothing can stop a withdrawal.
/// @dev Amounts are in billionths of the currency, whatever the token's decimals. The token must not rebase.
abstract contract Ledger is Accounts, Ownable2Step {
    using SafeERC20 for IERC20Metadata;

    /// @dev Far enough below the limit of `Account.balance` that no deposit can make a settlement overflow.
    int256 private constant MAX_DEPOSITED = type(int64).max;
    /// @notice How long members have to withdraw, once a move to new contracts is announced.
    uint256 public constant NOTICE_SECONDS = 14 days;

    uint128 public retailerBalance;
    uint128 public escrow;
    /// @notice What the treasury, the network operator, solvers and the carbon pot have earned or been given.
    mapping(address payee => uint256) public funds;
    /// @notice Where the balances go, and the first slot that is settled there and not here. Zero until announced.
    Ledger public successor;
    uint32 public closingSlot;

    IERC20Metadata public immutable token;
    Registry public immutable registry;
    address public immutable predecessor;
    uint256 private immutable _tokensPerUnit;

    event Deposited(uint32 indexed home, uint64 amount);
    event Withdrawn(uint32 indexed home, uint64 amount);
    /// @dev `payee` is zero for the retailer.
    event Funded(address indexed payee, uint64 amount);
    event FundsWithdrawn(address indexed payee, uint64 amount);
    event MoveAnnounced(address indexed successor, uint32 closingSlot);
    event BalanceMoved(uint32 indexed home, int256 change);

    error NotMember(uint32 home, address caller);
    error InArrears(uint32 home, int256 balance);
    error InsufficientFunds(uint32 home, int256 balance, uint256 needed);
    error RetailerUnderfunded(uint256 shortfall);
    error FundsOverdrawn(address payee, uint256 shortfall);
    error BalanceTooLarge(uint32 home);
    error FinerThanToken(uint64 amount);
    error TokenTookFee(uint256 sent, uint256 received);
    error BadSuccessor(address successor);
    error NoticeTooShort(uint32 slot);
    error CannotMove(uint32 home);

    constructor(IERC20Metadata token_, Registry registry_, address retailer, address predecessor_) Ownable(retailer) {
        (token, registry, predecessor) = (token_, registry_, predecessor_);
        _tokensPerUnit = 10 ** token_.decimals();
    }

    /// @notice Anyone may pay into a home's account.
    function deposit(uint32 home, uint64 amount) external {
        registry.homeOf(home); // Reverts for an unknown home, whose money nobody could withdraw.
        _moveRetailer(_move(home, int256(uint256(amount)), 0));
        if (_balanceOf(home) > MAX_DEPOSITED) revert BalanceTooLarge(home);
        emit Deposited(home, amount);
        _pull(amount);
    }

    function withdraw(uint32 home, uint64 amount) external {
        if (msg.sender != registry.homeOf(home).member) revert NotMember(home, msg.sender);
        _spend(home, amount);
        emit Withdrawn(home, amount);
        token.safeTransfer(msg.sender, _toTokens(amount));
    }

    /// @notice Anyone may add to someone's funds; or with a `payee` of zero, to the float from which the retailer
    /// pays for exports and carries arrears.
    function fund(address payee, uint64 amount) external {
        if (payee == address(0)) _moveRetailer(int256(uint256(amount)));
        else _moveFunds(payee, int256(uint256(amount)));
        emit Funded(payee, amount);
        _pull(amount);
    }

    function withdrawFunds(uint64 amount) external {
        _moveFunds(msg.sender, -int256(uint256(amount)));
        emit FundsWithdrawn(msg.sender, amount);
        token.safeTransfer(msg.sender, _toTokens(amount));
    }

    function withdrawRetailer(uint64 amount) external onlyOwner {
        _moveRetailer(-int256(uint256(amount)));
        emit FundsWithdrawn(address(0), amount);
        token.safeTransfer(msg.sender, _toTokens(amount));
    }

    /// @notice The operator names the contracts that take over from `slot` on. It can do so once.
    function announceMove(Ledger to, uint32 slot) external {
        if (msg.sender != registry.owner()) revert Registry.NotOperator(msg.sender);
        if (closingSlot != 0 || to.predecessor() != address(this) || address(to.token()) != address(token)) {
            revert BadSuccessor(address(to));
        }
        if (uint256(slot) * registry.slotSeconds() < block.timestamp + NOTICE_SECONDS) revert NoticeTooShort(slot);
        (successor, closingSlot) = (to, slot);
        emit MoveAnnounced(address(to), slot);
    }

    /// @notice Takes a home's balance or arrears to the successor. Its member may at any time. So may the retailer,
    /// from a day before the successor takes over: then no single party can both pick the successor and move money.
    function moveOut(uint32 home) external {
        address member = registry.homeOf(home).member;
        bool due = block.timestamp + 1 days >= uint256(closingSlot) * registry.slotSeconds();
        if (closingSlot == 0 || (msg.sender != member && !(due && msg.sender == owner()))) revert CannotMove(home);
        int256 balance = _balanceOf(home);
        uint256 tokens = balance > 0 ? uint256(balance) * _tokensPerUnit / 1e9 : 0;
        // What is finer than the token stays. Arrears move with no money, as the retailer advanced them.
        if (balance > 0) balance = int256(tokens * 1e9 / _tokensPerUnit);
        _move(home, -balance, 0);
        emit BalanceMoved(home, -balance);
        token.safeTransfer(address(successor), tokens);
        successor.moveIn(home, member, balance);
    }

    function moveIn(uint32 home, address member, int256 balance) external {
        if (msg.sender != predecessor || member != registry.homeOf(home).member) revert CannotMove(home);
        _moveRetailer(_move(home, balance, 0) - (balance < 0 ? balance : int256(0)));
        emit BalanceMoved(home, balance);
    }

    /// @dev Takes money that the home has; it never runs into arrears this way.
    function _spend(uint32 home, uint64 amount) internal {
        int256 balance = _balanceOf(home);
        if (balance < 0) revert InArrears(home, balance);
        if (uint256(balance) < amount) revert InsufficientFunds(home, balance, amount);
        _move(home, -int256(uint256(amount)), 0);
    }

    /// @dev Charges a statement line to its home, and hands back the escrow that stood behind it. The caller passes
    /// on the line's payment.
    /// @return toRetailer What the caller has to pass to `_moveRetailer`.
    function _post(uint32 home, bytes32 line, uint256 freed) internal returns (int256 toRetailer) {
        // Sums of three 64-bit amounts.
        unchecked {
            int256 adjustment = Statement.adjustment(line);
            return adjustment + _move(home, int256(freed) - Statement.payment(line) - adjustment, line);
        }
    }

    function _moveRetailer(int256 amount) internal {
        int256 balance = int256(uint256(retailerBalance)) + amount;
        if (balance < 0) revert RetailerUnderfunded(uint256(-balance));
        retailerBalance = SafeCast.toUint128(uint256(balance));
    }

    function _moveFunds(address payee, int256 amount) internal {
        if (amount == 0) return;
        int256 balance = int256(funds[payee]) + amount;
        if (balance < 0) revert FundsOverdrawn(payee, uint256(-balance));
        funds[payee] = uint256(balance);
    }

    function _pull(uint64 amount) private {
        uint256 sent = _toTokens(amount);
        uint256 before = token.balanceOf(address(this));
        token.safeTransferFrom(msg.sender, address(this), sent);
        uint256 received = token.balanceOf(address(this)) - before;
        if (received != sent) revert TokenTookFee(sent, received);
    }

    function _toTokens(uint64 amount) private view returns (uint256) {
        uint256 scaled = amount * _tokensPerUnit;
        if (scaled % 1e9 != 0) revert FinerThanToken(amount);
        return scaled / 1e9;
    }
}
