// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Registry} from "../Registry.sol";
import {Seat} from "../Seat.sol";
import {Settlement} from "../Settlement.sol";
import {Position, Signature, Tariff} from "../Types.sol";
import {Incentives} from "../addons/Incentives.sol";
import {GatewaySigned} from "../keys/GatewaySigned.sol";
import {Book} from "../rules/Book.sol";
import {Collateral} from "../rules/Collateral.sol";
import {Lot, Lots} from "../rules/Lots.sol";
import {IMechanism} from "./IMechanism.sol";

/// @title Auctions of one home's lot among the homes of its zone: selling or buying, energy or allowance, open or
/// sealed.
/// @notice Open lots are the selling and buying contracts of Hua et al. 2022 and the auction of Hua et al. 2020.
/// Sealed ones are the quotations of Guo et al. 2023. Money only ever moves between a home's balance and escrow, and
/// anyone may close a lot or withdraw a losing bid, so no bidder can block an auction or strand money in it. A lot that
/// is not closed in time lapses, so settlement never waits for one. Every price lies between the tariff's two; or for
/// allowance, between the community's price and its buyout.
/// @dev Mirrors `peerwatt_market.mechanisms.lots`.
contract Bilateral is IMechanism, GatewaySigned, Multicall {
    using Collateral for Collateral.Rates;
    using Collateral for Collateral.Risks;

    enum Action {
        Open,
        Bid,
        Commit,
        Cancel
    }

    enum Status {
        None,
        Open,
        Closed,
        Cancelled
    }

    /// @dev `amount` is an open bid's price, or a sealed bid's deposit. None can take effect twice, so none has a
    /// nonce.
    struct Move {
        Action action;
        uint32 home;
        Lot lot;
        int64 amount;
        bytes32 commitment;
    }

    struct Auction {
        Status status;
        uint32 zone;
        uint32 leader;
        uint16 commits;
        uint16 reveals;
        uint24 traded;
        uint64 held;
    }

    /// @dev A sealed bid's quantity is zero until it is revealed.
    struct Offer {
        bool placed;
        uint8 tier;
        uint24 quantity;
        uint24 won;
        int32 price;
        uint64 held;
        bytes32 commitment;
    }

    bytes32 private constant MOVE_TYPE =
        keccak256("Move(uint8 action,uint32 home,uint256 lot,int64 amount,bytes32 commitment)");
    uint256 public constant REVEAL_SECONDS = 10 minutes;

    Settlement public immutable settlement;
    Registry private immutable _registry;
    Incentives private immutable _incentives;
    int24 private immutable _maxSlotWh;
    uint32 private immutable _slotSeconds;

    mapping(Lot lot => Auction) public auctionOf;
    mapping(Lot lot => mapping(uint32 home => Offer)) public bidOf;
    mapping(uint32 home => Lot[]) private _lots;
    mapping(uint32 zone => mapping(uint32 slot => Position[])) private _positions;
    Collateral.Risks private _risks;

    event Moved(Lot indexed lot, uint32 indexed home, Action action, int64 amount);
    event Revealed(Lot indexed lot, uint32 indexed home, uint24 quantity, int32 price, uint8 tier);
    event Traded(Lot indexed lot, uint32 indexed home, uint256 quantity, int256 price);
    event LotClosed(Lot indexed lot);
    event BidWithdrawn(Lot indexed lot, uint32 indexed home);

    error BadLot(Lot lot);
    error LotExists(Lot lot);
    error LotNotOpen(Lot lot);
    error LotRunning(Lot lot, uint256 endsAt);
    error NotAllowed(Lot lot, uint32 home);
    error BidTooWeak(Lot lot, uint32 home);
    error PriceOutOfBounds(Lot lot, int256 price);
    error AlreadyBid(Lot lot, uint32 home);
    error BadReveal(Lot lot, uint32 home);

    constructor(Settlement settlement_) {
        settlement = settlement_;
        _registry = settlement_.registry();
        _incentives = settlement_.incentives();
        _maxSlotWh = _registry.maxSlotWh();
        _slotSeconds = _registry.slotSeconds();
        _risks = settlement_.billing().risks();
    }

    /// @notice Makes a move that the home's gateway has signed. Its member may send one without a signature.
    function move(Move calldata m, Signature calldata signature) external {
        (uint32 zone,, Seat seat) = _registry.seatOf(m.home);
        if (msg.sender != _registry.memberOf(m.home)) {
            _requireSigned(seat, keccak256(abi.encode(MOVE_TYPE, m)), signature);
        }
        Lot lot = m.lot;
        Auction storage auction = auctionOf[lot];
        if (m.action == Action.Open) {
            if (auction.status != Status.None) revert LotExists(lot);
            (auction.status, auction.zone) = (Status.Open, zone);
        }
        if (auction.status != Status.Open || block.timestamp >= lot.endsAt()) revert LotNotOpen(lot);
        if (zone != auction.zone || !seat.takesPartIn(lot.slot())) revert NotInZone(m.home, auction.zone, lot.slot());
        if ((m.home == lot.home()) != (m.action == Action.Open || m.action == Action.Cancel)) {
            revert NotAllowed(lot, m.home);
        }

        emit Moved(lot, m.home, m.action, m.amount);
        if (m.action == Action.Open) _open(lot, auction);
        else if (m.action == Action.Cancel) _cancel(lot, auction);
        else if (lot.isSealed() != (m.action == Action.Commit)) revert NotAllowed(lot, m.home);
        else if (lot.isSealed()) _commit(m, auction);
        else _bid(lot, m.home, SafeCast.toInt32(m.amount), auction);
    }

    /// @notice Opens a sealed bid, after the lot's end. Whoever knows its salt may. One that stays sealed loses.
    /// @dev If its deposit falls short of its collateral, the rest is held now.
    function reveal(Lot lot, uint32 home, uint24 quantity, int32 price, bytes32 salt) external {
        (Auction storage auction, Offer storage offer) = (auctionOf[lot], bidOf[lot][home]);
        if (block.timestamp < lot.endsAt()) revert LotRunning(lot, lot.endsAt());
        if (auction.status != Status.Open || block.timestamp >= lot.endsAt() + REVEAL_SECONDS) revert LotNotOpen(lot);
        if (offer.quantity != 0 || offer.commitment != keccak256(abi.encode(lot, home, quantity, price, salt))) {
            revert BadReveal(lot, home);
        }
        if (quantity == 0 || quantity > SignedMath.abs(lot.quantity())) revert BidTooWeak(lot, home);
        if (!Lots.meets(lot.quantity(), lot.limitPrice(), price)) revert BidTooWeak(lot, home);
        uint64 needed = _ratesAt(lot, price).escrow(-_signed(lot, quantity), price);
        uint64 topUp = needed > offer.held ? needed - offer.held : 0;
        (offer.quantity, offer.price, offer.held) = (quantity, price, offer.held + topUp);
        ++auction.reveals;
        emit Revealed(lot, home, quantity, price, offer.tier);
        if (topUp != 0) _hold(lot, home, topUp);
        _countAgainstCap(lot, home, needed);
    }

    /// @notice Gives a lot to its winners, each at its own price.
    /// @param ranking For a sealed lot, every home whose bid is revealed: the highest total amount first, then the
    /// larger quantity, the higher tier and the lottery. For a lot that buys, the total is what its owner saves.
    function close(Lot lot, uint32[] calldata ranking) external {
        Auction storage auction = auctionOf[lot];
        if (auction.status != Status.Open) revert LotNotOpen(lot);
        uint256 endsAt = lot.endsAt() + (auction.reveals < auction.commits ? REVEAL_SECONDS : 0);
        if (block.timestamp < endsAt) revert LotRunning(lot, endsAt);

        auction.status = Status.Closed;
        emit LotClosed(lot);
        uint64 held = auction.held;
        auction.held = 0;
        if (!_lapsed(lot)) {
            if (auction.leader != 0) held -= _trade(lot, auction.leader, auction);
            if (ranking.length != auction.reveals) revert Book.BadRanking(ranking.length);
            int256 previous = type(int256).max;
            for (uint256 i; i < ranking.length; ++i) {
                Offer storage offer = bidOf[lot][ranking[i]];
                int256 merit = _merit(lot, ranking[i], offer);
                if (offer.quantity == 0 || merit >= previous) revert Book.BadRanking(i);
                previous = merit;
                held -= _trade(lot, ranking[i], auction);
            }
        }
        settlement.release(lot.home(), held);
    }

    /// @notice Hands back what a bid still holds, once it is outbid or its lot is over.
    function withdraw(Lot lot, uint32 home) external {
        Auction storage auction = auctionOf[lot];
        if (auction.status == Status.Open && (lot.isSealed() || auction.leader == home)) {
            revert LotRunning(lot, lot.endsAt());
        }
        Offer storage offer = bidOf[lot][home];
        uint64 held = offer.held;
        offer.held = 0;
        emit BidWithdrawn(lot, home);
        settlement.release(home, held);
    }

    /// @return lots Up to `count` of the lots that a home has opened or bid for, oldest first, from number `first` on.
    function lotsOf(uint32 home, uint256 first, uint256 count) external view returns (Lot[] memory lots) {
        Lot[] storage all = _lots[home];
        uint256 left = first < all.length ? all.length - first : 0;
        lots = new Lot[](left < count ? left : count);
        for (uint256 i; i < lots.length; ++i) {
            lots[i] = all[first + i];
        }
    }

    function positionsOf(uint32 zone, uint32 slot) external view returns (Position[] memory) {
        return _positions[zone][slot];
    }

    /// @inheritdoc IMechanism
    function requireOutcome(uint32 zone, uint32 slot, Position[] calldata positions) external view {
        if (keccak256(abi.encode(positions)) != keccak256(abi.encode(_positions[zone][slot]))) {
            revert WrongPositions(zone, slot);
        }
    }

    function _open(Lot lot, Auction storage auction) private {
        bool valid = lot.isWellFormed() && !_lapsed(lot);
        if (valid && !lot.isAllowance()) {
            (Tariff memory tariff,) = settlement.tariffs().tariffAt(lot.slot());
            valid = address(settlement.mechanism()) == address(this) && tariff.allowsTrade()
                && lot.slot() < settlement.tariffs().publishedUntil()
                && SignedMath.abs(lot.quantity()) <= uint24(_maxSlotWh)
                && lot.endsAt() + REVEAL_SECONDS < uint256(lot.slot()) * _slotSeconds;
        }
        // A lot that ended only in years would hold its bidders' money for as long.
        if (!valid || lot.endsAt() > block.timestamp + 7 days) revert BadLot(lot);
        _lots[lot.home()].push(lot);
        auction.held = _ratesAt(lot, lot.limitPrice()).escrow(lot.quantity(), lot.limitPrice());
        _hold(lot, lot.home(), auction.held);
        _countAgainstCap(lot, lot.home(), auction.held);
    }

    /// @dev An open lot with a bid is a promise. A quotation can be withdrawn, since its owner has seen no bid.
    function _cancel(Lot lot, Auction storage auction) private {
        if (auction.leader != 0) revert NotAllowed(lot, lot.home());
        uint64 held = auction.held;
        (auction.status, auction.held) = (Status.Cancelled, 0);
        settlement.release(lot.home(), held);
    }

    function _bid(Lot lot, uint32 home, int32 price, Auction storage auction) private {
        int256 toBeat = auction.leader == 0 ? lot.limitPrice() : bidOf[lot][auction.leader].price - _signed(lot, 1);
        if (!Lots.meets(lot.quantity(), toBeat, price)) revert BidTooWeak(lot, home);
        Offer storage offer = bidOf[lot][home];
        if (!offer.placed) _lots[home].push(lot);
        (uint64 ownBefore, uint64 ownerBefore) = (offer.held, auction.held);
        (offer.placed, offer.quantity, offer.price) = (true, uint24(SignedMath.abs(lot.quantity())), price);
        Collateral.Rates memory rates = _ratesAt(lot, price);
        offer.held = rates.escrow(-lot.quantity(), price);
        (auction.held, auction.leader) = (rates.escrow(lot.quantity(), price), home);
        // A better bid never needs less of the bidder's money, nor more of the owner's, who gets the difference back.
        uint64 refund = ownerBefore - auction.held;
        _hold(lot, home, offer.held - ownBefore);
        _countAgainstCap(lot, home, offer.held - ownBefore);
        settlement.release(lot.home(), refund);
    }

    function _commit(Move calldata m, Auction storage auction) private {
        Offer storage offer = bidOf[m.lot][m.home];
        if (offer.placed) revert AlreadyBid(m.lot, m.home);
        (offer.placed, offer.held, offer.commitment) = (true, uint64(SafeCast.toUint256(m.amount)), m.commitment);
        ++auction.commits;
        _lots[m.home].push(m.lot);
        if (address(_incentives) != address(0)) offer.tier = _incentives.tierOf(m.home);
        _hold(m.lot, m.home, offer.held);
    }

    /// @return ownerEscrow How much of what the lot holds now stands behind the trade.
    function _trade(Lot lot, uint32 home, Auction storage auction) private returns (uint64 ownerEscrow) {
        Offer storage offer = bidOf[lot][home];
        (uint32 buyer, uint32 seller) = lot.quantity() > 0 ? (lot.home(), home) : (home, lot.home());
        int256 price = offer.price;
        int256 quantity =
            SignedMath.min(int256(uint256(offer.quantity)), int256(SignedMath.abs(lot.quantity()) - auction.traded));
        if (lot.isAllowance()) {
            quantity = settlement.carbon().movable(lot.slot(), seller, buyer, quantity);
        } else {
            quantity = SignedMath.min(quantity, _roomWh(lot.slot(), buyer, seller));
        }
        if (quantity == 0) return 0;

        int256 owners = _signed(lot, uint256(quantity));
        Collateral.Rates memory rates = _ratesAt(lot, price);
        uint64 bidderEscrow = rates.escrow(-owners, price);
        ownerEscrow = rates.escrow(owners, price);
        offer.won = uint24(uint256(quantity));
        auction.traded += offer.won;
        offer.held -= bidderEscrow;
        emit Traded(lot, home, uint256(quantity), price);
        if (lot.isAllowance()) {
            settlement.release(home, bidderEscrow);
            settlement.release(lot.home(), ownerEscrow);
            settlement.carbon().deliver(lot.slot(), seller, buyer, quantity, price);
        } else {
            _add(lot.home(), lot.slot(), owners, price, ownerEscrow);
            _add(home, lot.slot(), -owners, price, bidderEscrow);
        }
    }

    function _add(uint32 home, uint32 slot, int256 energyWh, int256 price, uint64 escrow) private {
        (uint32 zone, uint16 index,) = _registry.seatOf(home);
        Position[] storage positions = _positions[zone][slot];
        while (positions.length <= index) positions.push();
        positions[index] = positions[index].plus(energyWh, energyWh * price, escrow);
    }

    function _hold(Lot lot, uint32 home, uint64 amount) private {
        settlement.hold(home, amount, lot.isAllowance() ? 0 : lot.slot());
    }

    /// @dev It stays counted if the bid loses, as a key could otherwise try again and again.
    function _countAgainstCap(Lot lot, uint32 home, uint64 amount) private {
        if (lot.isAllowance()) settlement.caps().spend(home, uint32(block.timestamp / _slotSeconds), amount);
        else if (_risks.exist()) settlement.caps().spend(home, lot.slot(), amount);
    }

    /// @dev Reverts unless the lot may trade at `price`.
    function _ratesAt(Lot lot, int256 price) private view returns (Collateral.Rates memory rates) {
        Tariff memory bounds;
        if (lot.isAllowance()) {
            (,,, uint32 allowancePrice, uint32 buyoutPrice,) = settlement.carbon().terms();
            bounds = Tariff({retail: int32(buyoutPrice), export: int32(allowancePrice)});
            rates.ceiling = bounds.retail; // A seller may have to buy out what it sold.
        } else {
            (bounds,) = settlement.tariffs().tariffAt(lot.slot());
            rates = _risks.forEnergy(bounds);
        }
        if (!bounds.contains(price)) revert PriceOutOfBounds(lot, price);
    }

    /// @return How much more one home may sell to another. No position may pass what a meter can report. No home may
    /// both buy and sell in a slot, as what it was left with could then have any price.
    function _roomWh(uint32 slot, uint32 buyer, uint32 seller) private view returns (int256) {
        (int256 boughtWh, int256 soldWh) = (_positionOf(buyer, slot).energyWh(), -_positionOf(seller, slot).energyWh());
        if (boughtWh < 0 || soldWh < 0) return 0;
        return _maxSlotWh - SignedMath.max(boughtWh, soldWh);
    }

    function _positionOf(uint32 home, uint32 slot) private view returns (Position) {
        (uint32 zone, uint16 index,) = _registry.seatOf(home);
        Position[] storage positions = _positions[zone][slot];
        return index < positions.length ? positions[index] : Position.wrap(0);
    }

    function _lapsed(Lot lot) private view returns (bool) {
        if (!lot.isAllowance()) return block.timestamp >= uint256(lot.slot()) * _slotSeconds;
        return address(settlement.carbon()) == address(0) || !settlement.carbon().isOpen(lot.slot());
    }

    /// @return One number that orders sealed bids: each criterion of `close` lies in bits above those of the next.
    function _merit(Lot lot, uint32 home, Offer storage offer) private view returns (int256) {
        int256 quantity = int256(uint256(offer.quantity));
        int256 amount = quantity * (lot.quantity() > 0 ? lot.limitPrice() - offer.price : int256(offer.price));
        int256 merit = (amount << 24) + quantity;
        merit = (merit << 8) + int256(uint256(offer.tier));
        return (merit << 64) - int256(Book.lottery(lot.slot(), home));
    }

    /// @return `quantity`, with the sign of the lot's owner.
    function _signed(Lot lot, uint256 quantity) private pure returns (int256) {
        return lot.quantity() > 0 ? int256(quantity) : -int256(quantity);
    }
}
