// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {Registry} from "../src/Registry.sol";
import {Ledger} from "../src/ledger/Ledger.sol";
import {Payouts} from "../src/ledger/Payouts.sol";
import {Statement} from "../src/rules/Statement.sol";
import {vm} from "../test/support/Vm.sol";

/// @dev Stands in for the token, of which the ledger's constructor asks only this.
contract NineDecimals {
    uint8 public constant decimals = 9;
}

/// @dev halmos proves each `check_` for every argument: no step of the ledger makes or loses money. `owed` is what the
/// tokens have to cover. A step that reverts changes nothing, so halmos leaves those out.
/// There is no retailer here: with one the steps are the same, and more of them revert.
contract MoneyProofs is Ledger {
    /// @dev Any state of one home, one payee and the retailer.
    struct State {
        uint256 account;
        int128 funds;
        int128 retailerBalance;
        uint96 debt;
    }

    uint32 private constant HOME = 7;
    address private constant PAYEE = address(0xCAFE);

    constructor() Payouts(0) Ledger(IERC20Metadata(address(new NineDecimals())), Registry(address(0)), address(0)) {}

    function check_aMoveAddsItsAmountToTheHomeOrToTheRetailer(State memory state, int72 amount, bytes32 line) public {
        int256 before = start(state);
        _moveRetailer(_move(HOME, amount, line));
        assert(owed() == before + amount);
    }

    function check_fundsAddTheirAmountToThePayeeOrToTheRetailer(State memory state, int96 amount) public {
        int256 before = start(state);
        _moveRetailer(_moveFunds(PAYEE, amount));
        assert(owed() == before + amount);
    }

    /// @dev With the next claim, the home and the retailer get all that is freed but the payment, which the caller passes
    /// to `_moveFunds`. As one sum, that is beyond the solver.
    function check_aLineOnlyPassesMoneyOn(State memory state, bytes32 line, uint64 freed) public {
        start(state);
        int256 before = _balanceOf(HOME);
        int256 toRetailer = _post(HOME, line, freed);
        int256 balance = _balanceOf(HOME);
        // Sums of a few values of 72 bits.
        unchecked {
            int256 adjustment = Statement.adjustment(line);
            assert(balance == before + (int256(uint256(freed)) - Statement.payment(line) - adjustment));
            assert(toRetailer == adjustment + _repaid(before, balance));
        }
    }

    function check_aChangeOfBalanceIsItsHoldersOrRepaysArrears(int128 before, int128 balance) public pure {
        assert(positive(balance) - positive(before) + _repaid(before, balance) == int256(balance) - before);
    }

    function check_aDebtFallsByWhatItsHomePaysAndItsCreditorGets(State memory state) public {
        state.retailerBalance = 0; // It is only added to, which the first claim covers. This saves the solver a minute.
        int256 before = start(state);
        int256 balance = _balanceOf(HOME);
        _repayDebt(HOME);
        int256 paid = int256(uint256(state.debt - debtOf[HOME].amount));
        assert(_balanceOf(HOME) == balance - paid);
        assert(funds[PAYEE] == state.funds + paid);
        assert(paid <= positive(balance));
        assert(owed() == before);
    }

    function check_aDepositIsOwedInFull(State memory state, uint64 amount) public {
        state.debt = 0; // The claim above covers its repayment.
        int256 before = start(state);
        _payIn(HOME, amount);
        assert(owed() == before + int256(uint256(amount)));
    }

    function check_aHomeSpendsOnlyWhatItHas(State memory state, uint64 amount) public {
        state.debt = 0;
        int256 before = start(state);
        _spend(HOME, amount);
        assert(_balanceOf(HOME) >= 0);
        assert(owed() == before - int256(uint256(amount)));
    }

    function check_aPayeeTakesOnlyWhatItHas(State memory state, uint64 amount) public {
        int256 before = start(state);
        _takeFunds(PAYEE, amount);
        assert(funds[PAYEE] >= 0);
        assert(owed() == before - int256(uint256(amount)));
    }

    function check_anAccountKeepsItsFieldsApart(State memory state, int72 amount, bytes32 line) public {
        start(state);
        (int256 balance, uint24 lines, bytes20 digest) = this.accounts(HOME);
        assert(state.account == uint256(bytes32(digest)) | (uint256(lines) << 72) | uint72(uint256(balance)));
        vm.assume(lines < type(uint24).max);
        _move(HOME, amount, line);
        (int256 newBalance, uint24 newLines, bytes20 newDigest) = this.accounts(HOME);
        assert(newBalance == balance + amount);
        assert(newLines == (line == 0 ? lines : lines + 1));
        assert(newDigest == (line == 0 ? digest : Statement.extend(digest, line)));
    }

    /// @dev It leaves out the arrears that the retailer carries.
    function check_false_aMoveNeedsNoRetailer(State memory state, int72 amount) public {
        int256 before = start(state);
        _move(HOME, amount, 0);
        assert(owed() == before + amount);
    }

    /// @return What is owed in that state.
    function start(State memory state) private returns (int256) {
        // Gateways prove the account at this place too.
        vm.store(address(this), keccak256(abi.encode(HOME, 0)), bytes32(state.account));
        (funds[PAYEE], retailerBalance) = (state.funds, state.retailerBalance);
        debtOf[HOME] = Debt(PAYEE, state.debt);
        return owed();
    }

    function owed() private view returns (int256) {
        return positive(_balanceOf(HOME)) + positive(funds[PAYEE]) + retailerBalance;
    }

    function positive(int256 amount) private pure returns (int256) {
        return amount > 0 ? amount : int256(0);
    }
}
