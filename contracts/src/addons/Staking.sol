// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Checkpoints} from "@openzeppelin/contracts/utils/structs/Checkpoints.sol";
import {Entry} from "../Entry.sol";
import {Registry} from "../Registry.sol";
import {Position} from "../Types.sol";
import {MemberKeys} from "../keys/MemberKeys.sol";
import {Delivered} from "../rules/Delivered.sol";
import {AddOn} from "./AddOn.sol";
import {Credit} from "./Credit.sol";
import {BilledSlot, IFollowsSlots} from "./IFollowsSlots.sol";

/// @title Who may clear a slot, and what it earns (Yang et al. 2021; Cui et al. 2024).
/// @notice From the gate, the turn is that of one staker, chosen in proportion to the stakes of that moment. After its
/// window any staker may clear, and it is slashed, once for that gate. Once the slot has begun anyone may, for no
/// reward, so that escrow never depends on the stakers. A wrong submission reverts, and changes nothing. The reward
/// comes when the slot is settled, and follows the energy that was delivered.
/// @dev Amounts are in billionths. Mirrors `peerwatt_market.addons.stake`.
contract Staking is IFollowsSlots {
    using Checkpoints for Checkpoints.Trace208;
    using SafeERC20 for Credit;

    /// @dev `reward` is in basis points of the delivered energy's value, and `slash` of the stake.
    struct Terms {
        uint32 windowSeconds;
        uint32 unstakeSeconds;
        uint16 reward;
        uint16 slash;
        uint64 minStake;
    }

    struct Leaving {
        uint64 amount;
        uint48 freeAt;
    }

    /// @dev Who cleared a slot, the stake that bounds its reward, and what it and the payee for losses have had.
    struct Solution {
        address staker;
        uint64 staked;
        uint64 toStaker;
        uint64 toLossPayee;
    }

    uint256 public constant MAX_STAKERS = 64;
    uint256 private constant TOKENS_PER_UNIT = 1e9;
    uint256 private constant SLOT_STRIDE = 0x9E3779B97F4A7C15;
    uint256 private constant ZONE_STRIDE = 0x6A09E667F3BCC909;

    Credit public immutable credit;
    address public immutable auction;
    /// @notice Who supplies the energy that the lines lose.
    address public immutable lossPayee;
    Registry private immutable _registry;

    Terms public terms;
    /// @notice A solver's key can clear for its staker, and do nothing else.
    mapping(address solver => address) public stakerOf;
    mapping(address staker => Leaving) public leaving;
    /// @notice Wh lost for each 10^12 Wh squared that a zone's homes trade.
    mapping(uint32 zone => uint64) public lossCoefficient;
    /// @notice Rewards that an amendment has taken back. They come out of later rewards, and at last of the stake.
    mapping(address account => uint256) public overpaid;

    /// @dev A place is kept until its stake is withdrawn, so that turns already drawn stay as they are.
    address[] private _places;
    mapping(address staker => Checkpoints.Trace208) private _stakes;
    mapping(uint32 zone => mapping(uint32 slot => Solution)) private _solutions;
    mapping(address staker => mapping(uint256 gate => bool)) private _slashed;

    event Staked(address indexed staker, address solver, uint256 stake);
    event Unstaking(address indexed staker, uint256 amount, uint256 freeAt);
    event Slashed(address indexed staker, uint32 indexed zone, uint32 indexed slot, uint256 amount);
    event Solved(address indexed staker, uint32 indexed firstZone, uint32 indexed slot);
    /// @dev It comes again when a slot is billed again. The latest gives the whole reward.
    event Rewarded(
        address indexed staker, uint32 indexed zone, uint32 indexed slot, uint256 reward, uint256 compensation
    );
    event LossCoefficientSet(uint32 indexed zone, uint64 coefficient);

    error BadStakeTerms();
    error NotAuction(address caller);
    error StakeTooSmall(uint256 amount);
    error TooManyStakers();
    error SolverTaken(address solver);
    error StillLocked(uint256 endsAt);
    error NotYourTurn(uint32 slot, uint256 endsAt);

    constructor(Credit credit_, address auction_, address lossPayee_, Terms memory terms_) {
        // The delay outlasts any turn that the stake could still be drawn for.
        if (terms_.unstakeSeconds < 2 days || terms_.reward > 10_000 || terms_.slash > 10_000) revert BadStakeTerms();
        if (auction_ == address(0)) revert MemberKeys.ZeroAddress();
        if (lossPayee_ == address(0) || !credit_.mayHold(lossPayee_)) revert Credit.NotAMember(lossPayee_);
        (credit, auction, lossPayee, terms) = (credit_, auction_, lossPayee_, terms_);
        _registry = credit_.registry();
    }

    function setLossCoefficient(uint32 zone, uint64 coefficient) external {
        if (msg.sender != _registry.owner()) revert MemberKeys.NotOperator(msg.sender);
        lossCoefficient[zone] = coefficient;
        emit LossCoefficientSet(zone, coefficient);
    }

    /// @notice Adds to a member's stake, and lets `solver` clear for it.
    function stake(uint64 amount, address solver) external {
        if (!_registry.isMember(msg.sender)) revert Credit.NotAMember(msg.sender);
        if (stakerOf[solver] != address(0) && stakerOf[solver] != msg.sender) revert SolverTaken(solver);
        uint256 total = stakeOf(msg.sender) + amount;
        if (total < terms.minStake || total == 0) revert StakeTooSmall(total);
        if (_placeOf(msg.sender) == _places.length) {
            uint256 free = _placeOf(address(0));
            if (free == MAX_STAKERS) revert TooManyStakers();
            if (free == _places.length) _places.push();
            _places[free] = msg.sender;
        }
        stakerOf[solver] = msg.sender;
        _setStake(msg.sender, total);
        emit Staked(msg.sender, solver, total);
        credit.safeTransferFrom(msg.sender, address(this), amount * TOKENS_PER_UNIT);
    }

    /// @notice Takes the whole stake out of future draws. It can be slashed until the delay has passed.
    function unstake() external {
        uint256 amount = leaving[msg.sender].amount + stakeOf(msg.sender);
        leaving[msg.sender] = Leaving(SafeCast.toUint64(amount), uint48(block.timestamp + terms.unstakeSeconds));
        _setStake(msg.sender, 0);
        emit Unstaking(msg.sender, amount, block.timestamp + terms.unstakeSeconds);
    }

    /// @notice Returns an unstaked amount to its member. Anyone may, which frees its place.
    function withdraw(address staker) external {
        Leaving memory left = leaving[staker];
        if (left.freeAt == 0 || block.timestamp < left.freeAt) revert StillLocked(left.freeAt);
        delete leaving[staker];
        uint256 place = _placeOf(staker);
        if (place < _places.length && stakeOf(staker) == 0) delete _places[place];
        uint256 takenBack = Math.min(overpaid[staker], left.amount);
        overpaid[staker] -= takenBack;
        credit.burn(takenBack * TOKENS_PER_UNIT);
        credit.safeTransfer(staker, (left.amount - takenBack) * TOKENS_PER_UNIT);
    }

    /// @notice Called by the auction for each valid clearing. It reverts unless `solver` may make it now.
    /// @param zones How many cleared together, from `firstZone` on. They share the stake's bound on the reward.
    function solved(address solver, uint32 firstZone, uint32 zones, uint32 slot, uint256 gate) external {
        if (msg.sender != auction) revert NotAuction(msg.sender);
        address due = chosen(firstZone, slot, gate);
        if (due == address(0)) return;
        address staker = stakerOf[solver];
        uint256 staked = _stakeBefore(staker, gate);
        uint256 windowEnd = gate + terms.windowSeconds;
        if (block.timestamp < windowEnd) {
            if (staker != due) revert NotYourTurn(slot, windowEnd);
        } else {
            uint256 begins = uint256(slot) * _registry.slotSeconds();
            if (staked == 0 && block.timestamp < begins) revert NotYourTurn(slot, begins);
            _slash(due, firstZone, slot, gate);
        }
        if (staked == 0) return;
        for (uint32 zone = firstZone; zone < firstZone + zones; ++zone) {
            (_solutions[zone][slot].staker, _solutions[zone][slot].staked) = (staker, uint64(staked / zones));
        }
        emit Solved(staker, firstZone, slot);
    }

    /// @notice Rewards the staker who cleared a slot that is now billed, or pays the difference if it is billed again.
    function afterSlot(BilledSlot calldata done) external {
        if (msg.sender != address(_registry.settlement())) revert AddOn.NotSettlement(msg.sender);
        (uint32 zone, uint32 slot) = (done.zone, done.slot);
        Solution memory was = _solutions[zone][slot];
        address staker = was.staker;
        if (staker == address(0)) return;
        (uint256 reward, uint256 compensation) = _reward(zone, slot, done.entries, was.staked);
        if (reward == 0 && was.toStaker == 0) return;
        _solutions[zone][slot] = Solution(staker, was.staked, uint64(reward - compensation), uint64(compensation));
        emit Rewarded(staker, zone, slot, reward, compensation);
        _pay(staker, was.toStaker, reward - compensation);
        _pay(lossPayee, was.toLossPayee, compensation);
    }

    /// @return The staker who cleared a slot; zero if none did.
    function solverOf(uint32 zone, uint32 slot) external view returns (address) {
        return _solutions[zone][slot].staker;
    }

    /// @return The staker whose turn it is; zero if nothing was staked at `gate`.
    /// @dev Turns follow an evenly spread sequence, not a random one: each staker gets its share within a few slots,
    /// and there is no seed that a block's proposer could grind.
    function chosen(uint32 zone, uint32 slot, uint256 gate) public view returns (address) {
        uint256[] memory ends = new uint256[](_places.length);
        uint256 total;
        for (uint256 i; i < ends.length; ++i) {
            total += _stakeBefore(_places[i], gate);
            ends[i] = total;
        }
        uint256 point = (uint64(slot * SLOT_STRIDE + zone * ZONE_STRIDE) * total) >> 64;
        for (uint256 i; i < ends.length; ++i) {
            if (point < ends[i]) return _places[i];
        }
        return address(0);
    }

    function stakeOf(address staker) public view returns (uint256) {
        return _stakes[staker].latest();
    }

    /// @dev Brings what an account has had for one slot to what it is due.
    function _pay(address account, uint256 had, uint256 due) private {
        uint256 owed = overpaid[account] + had;
        overpaid[account] = owed > due ? owed - due : 0;
        if (due > owed) credit.mint(account, (due - owed) * TOKENS_PER_UNIT);
    }

    /// @dev The compensation for line losses (eq. 14, 19) stays below the reward, and the reward below both the stake
    /// and the value of the delivered energy (eq. 15 to 18). A slot too small for that earns nothing.
    function _reward(uint32 zone, uint32 slot, Entry[] calldata entries, uint256 staked)
        private
        view
        returns (uint256 reward, uint256 compensation)
    {
        (uint256 volumeWh, uint256 value, uint256 squares) = _delivered(slot, entries);
        uint256 bound = Math.min(value, staked);
        if (bound < 2) return (0, 0);
        uint256 lossWh = lossCoefficient[zone] * squares / 1e12;
        compensation = Math.min(Math.mulDiv(lossWh, value, volumeWh), bound - 2);
        reward = Math.min(compensation + Math.max(value * terms.reward / 10_000, 1), bound - 1);
    }

    /// @dev Sums over the positions, cut to what the meters bear out on both sides.
    function _delivered(uint32 slot, Entry[] calldata entries)
        private
        pure
        returns (uint256 volumeWh, uint256 value, uint256 squares)
    {
        int256[] memory meteredWh = new int256[](entries.length);
        for (uint256 i; i < entries.length; ++i) {
            meteredWh[i] = entries[i].flowWh();
        }
        int256[] memory deliveredWh = Delivered.promised(entries, meteredWh, slot);
        for (uint256 i; i < entries.length; ++i) {
            int256 energyWh = deliveredWh[i];
            squares += uint256(energyWh * energyWh);
            if (energyWh <= 0) continue;
            Position position = entries[i].position();
            volumeWh += uint256(energyWh);
            value += SignedMath.abs(position.payment() * energyWh / position.energyWh());
        }
    }

    function _slash(address staker, uint32 zone, uint32 slot, uint256 gate) private {
        if (_slashed[staker][gate]) return;
        _slashed[staker][gate] = true;
        uint256 fromStake = stakeOf(staker) * terms.slash / 10_000;
        uint256 fromLeaving = uint256(leaving[staker].amount) * terms.slash / 10_000;
        _setStake(staker, stakeOf(staker) - fromStake);
        leaving[staker].amount -= uint64(fromLeaving);
        emit Slashed(staker, zone, slot, fromStake + fromLeaving);
        credit.burn((fromStake + fromLeaving) * TOKENS_PER_UNIT);
    }

    function _setStake(address staker, uint256 amount) private {
        _stakes[staker].push(uint48(block.timestamp), SafeCast.toUint64(amount));
    }

    function _stakeBefore(address staker, uint256 time) private view returns (uint256) {
        return _stakes[staker].upperLookupRecent(uint48(time - 1));
    }

    /// @return place One past the last if `staker` has none.
    function _placeOf(address staker) private view returns (uint256 place) {
        while (place < _places.length && _places[place] != staker) ++place;
    }
}
