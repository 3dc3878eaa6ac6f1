// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {Registry} from "./Registry.sol";
import {Statement} from "./rules/Statement.sol";

/// @title The community's money.
/// @notice The tokens held always cover the positive balances, the escrow and the retailer's balance. A negative
/// balance is arrears: the retailer has advanced that much, and is repaid first from whatever the home receives.
/// @dev Amounts are in billionths of the currency, whatever the token's decimals. The token must not rebase.
abstract contract Ledger {
    using SafeERC20 for IERC20Metadata;

    /// @dev One word, so that one storage proof shows a gateway its balance and its whole statement.
    struct Account {
        int72 balance;
        uint24 lines;
        bytes20 digest;
    }

    /// @dev Far enough below the limit of `Account.balance` that no deposit can make a settlement overflow.
    int256 private constant MAX_DEPOSITED = type(int64).max;

    /// @dev Gateways prove this mapping at storage slot 0: declare nothing above it.
    mapping(uint32 home => Account) public accounts;
    uint128 public retailerBalance;
    uint128 public escrow;

    IERC20Metadata public immutable token;
    Registry public immutable registry;
    address public immutable retailer;
    uint256 private immutable _tokensPerUnit;

    event Deposited(uint32 indexed home, uint64 amount);
    event Withdrawn(uint32 indexed home, uint64 amount);
    event RetailerFunded(uint64 amount);
    event RetailerWithdrew(uint64 amount);

    error NotMember(uint32 home, address caller);
    error NotRetailer(address caller);
    error InArrears(uint32 home, int256 balance);
    error InsufficientFunds(uint32 home, int256 balance, uint256 needed);
    error RetailerUnderfunded(uint256 shortfall);
    error BalanceTooLarge(uint32 home);
    error FinerThanToken(uint64 amount);
    error TokenTookFee(uint256 sent, uint256 received);

    constructor(IERC20Metadata token_, Registry registry_, address retailer_) {
        if (retailer_ == address(0)) revert Registry.ZeroAddress();
        token = token_;
        registry = registry_;
        retailer = retailer_;
        _tokensPerUnit = 10 ** token_.decimals();
    }

    /// @notice Anyone may pay into a home's account.
    function deposit(uint32 home, uint64 amount) external {
        registry.homeOf(home); // Reverts for an unknown home, whose money nobody could withdraw.
        _moveRetailer(_move(home, int256(uint256(amount)), 0));
        if (accounts[home].balance > MAX_DEPOSITED) revert BalanceTooLarge(home);
        emit Deposited(home, amount);
        _pull(amount);
    }

    function withdraw(uint32 home, uint64 amount) external {
        if (msg.sender != registry.homeOf(home).member) revert NotMember(home, msg.sender);
        _spend(home, amount);
        emit Withdrawn(home, amount);
        token.safeTransfer(msg.sender, _toTokens(amount));
    }

    /// @notice Anyone may add to the float from which the retailer pays for exports and carries arrears.
    function fundRetailer(uint64 amount) external {
        _moveRetailer(int256(uint256(amount)));
        emit RetailerFunded(amount);
        _pull(amount);
    }

    function withdrawRetailer(uint64 amount) external {
        if (msg.sender != retailer) revert NotRetailer(msg.sender);
        _moveRetailer(-int256(uint256(amount)));
        emit RetailerWithdrew(amount);
        token.safeTransfer(msg.sender, _toTokens(amount));
    }

    /// @dev Takes money that the home has; it never runs into arrears this way.
    function _spend(uint32 home, uint64 amount) internal {
        int256 balance = accounts[home].balance;
        if (balance < 0) revert InArrears(home, balance);
        if (uint256(balance) < amount) revert InsufficientFunds(home, balance, amount);
        _move(home, -int256(uint256(amount)), 0);
    }

    /// @dev Charges a statement line to its home, and hands back the escrow that stood behind it.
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

    /// @dev Every change of a home's account passes through here. A `line` of zero adds none to its statement.
    /// @return repaid Arrears paid off, or if negative, run up.
    function _move(uint32 home, int256 amount, bytes32 line) private returns (int256 repaid) {
        Account storage account = accounts[home];
        (int256 before, uint24 lines, bytes20 digest) = (account.balance, account.lines, account.digest);
        // A 72-bit balance and a 66-bit amount; and 2^24 lines are 478 years of quarter hours.
        unchecked {
            int256 balance = before + amount;
            int72 narrowed = SafeCast.toInt72(balance);
            if (line != 0) (lines, digest) = (lines + 1, Statement.extend(digest, line));
            (account.balance, account.lines, account.digest) = (narrowed, lines, digest);
            repaid = (balance < 0 ? balance : int256(0)) - (before < 0 ? before : int256(0));
        }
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
