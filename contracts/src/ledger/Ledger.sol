// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ownable} from "@openzeppelin/contracts/access/Ownable.sol";
import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Registry} from "../Registry.sol";
import {MemberKeys} from "../keys/MemberKeys.sol";
import {Role} from "../keys/Role.sol";
import {Statement} from "../rules/Statement.sol";
import {Payouts} from "./Payouts.sol";

/// @title The community's money. The owner is the retailer, and owns only the retailer's balance.
/// @notice The tokens held always equal the positive balances and funds, the escrow and the retailer's balance.
/// A negative balance is arrears: the retailer has advanced that much, and is repaid first from what the home receives.
/// Without a retailer, nobody has: its balance is then negative, and every withdrawal has to leave that deficit behind
/// until someone pays it. No key can stop a withdrawal.
/// @dev Amounts are in billionths of the currency, whatever the token's decimals. The token must not rebase.
abstract contract Ledger is Payouts, Role {
    using SafeERC20 for IERC20Metadata;

    /// @dev Arrears that a home brought along from other contracts, where another retailer had supplied it.
    struct Debt {
        address creditor;
        uint96 amount;
    }

    /// @dev Far enough below the limit of a balance that no deposit can make a settlement overflow.
    int256 private constant MAX_DEPOSITED = type(int64).max;

    int128 public retailerBalance;
    uint128 public escrow;
    /// @notice What the treasury, the network operator, solvers and the carbon pot have earned or been given. It is
    /// negative if a slot was billed again after the payee had withdrawn its fees; that counts as arrears.
    mapping(address payee => int256) public funds;
    mapping(uint32 home => Debt) public debtOf;
    /// @notice The tokens that have been paid in and not out. Any beyond them were sent with no word of whose they are.
    uint256 public tokensHeld;

    IERC20Metadata public immutable token;
    Registry public immutable registry;
    /// @notice False where only energy between neighbours is billed. This contract then owns itself.
    bool public immutable hasRetailer;
    uint256 private immutable _tokensPerUnit;

    event Deposited(uint32 indexed home, uint64 amount);
    event Withdrawn(uint32 indexed home, uint64 amount);
    /// @dev `payee` is zero for the retailer.
    event Funded(address indexed payee, uint64 amount);
    event FundsWithdrawn(address indexed payee, uint64 amount);
    event DebtRepaid(uint32 indexed home, address indexed creditor, uint256 amount);

    error InArrears(uint32 home, int256 balance);
    error InsufficientFunds(uint32 home, int256 balance, uint256 needed);
    error RetailerUnderfunded(uint256 shortfall);
    error NoRetailer();
    error DeficitUncovered(uint256 deficit);
    error FundsOverdrawn(address payee, uint256 shortfall);
    error BalanceTooLarge(uint32 home);
    error FinerThanToken(uint64 amount);
    error TokenTookFee(uint256 sent, uint256 received);

    /// @param retailer Zero for none.
    constructor(IERC20Metadata token_, Registry registry_, address retailer)
        Ownable(retailer == address(0) ? address(this) : retailer)
    {
        (token, registry, hasRetailer) = (token_, registry_, retailer != address(0));
        _tokensPerUnit = 10 ** token_.decimals();
    }

    /// @notice Anyone may pay into a home's account.
    function deposit(uint32 home, uint64 amount) external {
        registry.memberOf(home); // Reverts for an unknown home, whose money nobody could withdraw.
        emit Deposited(home, amount);
        _payIn(home, amount);
        _pull(amount);
    }

    /// @notice A member takes out its home's money.
    function withdraw(uint32 home, uint64 amount) external {
        _requireMember(home);
        _spend(home, amount);
        _notePaidOut(home, amount);
        _requireLeavesDeficit(_balanceOf(home));
        emit Withdrawn(home, amount);
        _push(msg.sender, amount);
    }

    /// @notice A member starts the wait for the earnings that its home has now.
    function requestPayout(uint32 home) external {
        _requireMember(home);
        _requestPayout(home);
    }

    /// @notice Anyone may add to someone's funds; or with a `payee` of zero, to the float from which the retailer
    /// pays for exports and carries arrears.
    function fund(address payee, uint64 amount) external {
        if (payee == address(0) && !hasRetailer) revert NoRetailer();
        _moveRetailer(payee == address(0) ? int256(uint256(amount)) : _moveFunds(payee, int256(uint256(amount))));
        emit Funded(payee, amount);
        _pull(amount);
    }

    /// @notice A payee takes out its funds.
    function withdrawFunds(uint64 amount) external {
        _takeFunds(msg.sender, amount);
        _push(msg.sender, amount);
    }

    /// @notice The retailer takes out its float and what it has earned.
    function withdrawRetailer(uint64 amount) external onlyOwner {
        _takeFunds(address(0), amount);
        _push(msg.sender, amount);
    }

    function _payIn(uint32 home, uint256 amount) internal {
        _moveRetailer(_move(home, int256(amount), 0));
        if (_balanceOf(home) > MAX_DEPOSITED) revert BalanceTooLarge(home);
        _repayDebt(home);
        _notePaidIn(home, amount);
    }

    /// @dev Takes money that the home has; it never runs into arrears this way.
    function _spend(uint32 home, uint64 amount) internal {
        int256 balance = _repayDebt(home);
        if (balance < 0) revert InArrears(home, balance);
        if (uint256(balance) < amount) revert InsufficientFunds(home, balance, amount);
        _move(home, -int256(uint256(amount)), 0);
    }

    /// @dev Pays off as much of a home's inherited debt as its balance allows.
    /// @return The balance that is left, less the debt that is left.
    function _repayDebt(uint32 home) internal returns (int256) {
        (Debt storage debt, int256 balance) = (debtOf[home], _balanceOf(home));
        int256 owed = int256(uint256(debt.amount));
        int256 paid = SignedMath.min(balance, owed);
        if (paid > 0) {
            debt.amount -= uint96(uint256(paid));
            _move(home, -paid, 0);
            _moveRetailer(_moveFunds(debt.creditor, paid));
            emit DebtRepaid(home, debt.creditor, uint256(paid));
        }
        return balance - owed;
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
        int256 balance = retailerBalance + amount;
        if (balance < 0 && hasRetailer) revert RetailerUnderfunded(uint256(-balance));
        retailerBalance = SafeCast.toInt128(balance);
    }

    /// @return toRetailer What the caller has to pass to `_moveRetailer`.
    function _moveFunds(address payee, int256 amount) internal returns (int256 toRetailer) {
        if (amount == 0) return 0;
        int256 before = funds[payee];
        funds[payee] = before + amount;
        return _repaid(before, before + amount);
    }

    /// @dev Takes money that a payee has; a `payee` of zero is the retailer. The caller sends the tokens.
    function _takeFunds(address payee, uint64 amount) internal {
        if (payee == address(0)) {
            _moveRetailer(-int256(uint256(amount)));
        } else {
            int256 left = funds[payee] - int256(uint256(amount));
            if (left < 0) revert FundsOverdrawn(payee, uint256(-left));
            _requireLeavesDeficit(left);
            funds[payee] = left;
        }
        emit FundsWithdrawn(payee, amount);
    }

    function _push(address to, uint64 amount) internal {
        token.safeTransfer(to, _countOut(amount));
    }

    /// @return tokens What the caller has to send away.
    function _countOut(uint64 amount) internal returns (uint256 tokens) {
        tokens = _toTokens(amount);
        tokensHeld -= tokens;
    }

    /// @dev Reverts unless the tokens for `amount` have come, besides all that are counted already.
    function _countIn(uint256 amount) internal {
        uint256 sent = Math.ceilDiv(amount * _tokensPerUnit, 1e9);
        uint256 received = token.balanceOf(address(this)) - tokensHeld;
        if (received < sent) revert TokenTookFee(sent, received);
        tokensHeld += sent;
    }

    /// @return As much of `balance` as can leave now: what the token can express, less any deficit.
    function _transferable(int256 balance) internal view returns (uint64) {
        uint256 free = uint256(SignedMath.max(balance + SignedMath.min(retailerBalance, 0), 0));
        uint256 tokens = free * _tokensPerUnit / 1e9;
        return SafeCast.toUint64(tokens * 1e9 / _tokensPerUnit);
    }

    function _toTokens(uint64 amount) private view returns (uint256) {
        uint256 scaled = amount * _tokensPerUnit;
        if (scaled % 1e9 != 0) revert FinerThanToken(amount);
        return scaled / 1e9;
    }

    function _pull(uint64 amount) private {
        token.safeTransferFrom(msg.sender, address(this), _toTokens(amount));
        _countIn(amount);
    }

    function _requireMember(uint32 home) private view {
        if (msg.sender != registry.memberOf(home)) revert MemberKeys.NotMember(home, msg.sender);
    }

    /// @dev So that whoever withdraws last does not find the tokens gone.
    function _requireLeavesDeficit(int256 left) private view {
        if (left + retailerBalance < 0) revert DeficitUncovered(SignedMath.abs(retailerBalance));
    }
}
