// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Entry} from "./Entry.sol";
import {Lists} from "./Lists.sol";
import {Tariff} from "./Types.sol";
import {Adjustment} from "./rules/Adjustment.sol";
import {Collateral} from "./rules/Collateral.sol";
import {Delivered} from "./rules/Delivered.sol";
import {Shortfalls} from "./rules/Shortfalls.sol";
import {Statement} from "./rules/Statement.sol";

/// @title Works out a zone's lines for one slot. It holds no money and keeps nothing but the community's terms.
/// @notice A bill depends only on the slot's tariff and entries, so a slot can be billed again when a reading made.
/// @dev Mirrors `peerwatt_market.settlement` and `peerwatt_market.revision`. An energy fits 26 bits and a price 32, so
/// the unchecked arithmetic cannot overflow.
contract Billing {
    using Lists for Entry[];
    using Lists for int256[];

    /// @param delivered Whether positions count only as far as the meters bear them out.
    /// @param sharedOnly Whether only energy between neighbours is billed, and there is no retailer.
    /// @param serviceFee In basis points of a trade's value, from each side. Only with `incentives`.
    /// @param zoneFee For each kWh from the same zone; `betweenZonesFee` for each from another. Only with `network`.
    struct Terms {
        Adjustment.Terms pool;
        bool delivered;
        bool sharedOnly;
        bool incentives;
        uint16 serviceFee;
        bool network;
        uint32 zoneFee;
        uint32 betweenZonesFee;
    }

    /// @dev Each list is by seat, or empty where the terms do not call for it. The lines are in the order of posting.
    /// `gridWh` is the energy that other zones may take, and `letDown` marks the buyers whom a seller failed.
    struct Bill {
        bytes32[] shortfalls;
        bytes32[] serviceFees;
        bytes32[] slots;
        bytes32[] betweenZones;
        bytes32[] gridFees;
        int256[] gridWh;
        bool[] letDown;
    }

    /// @dev The fee falls by a fifth for each tier.
    uint256 private constant FEE_STEPS = 5;

    Terms private _terms;

    error FeeTooHigh(uint16 basisPoints);
    error NeedsRetailer();

    constructor(Terms memory terms_) {
        // With the compensation, no penalty then passes the 15 % of Guo et al. 2023.
        if (terms_.serviceFee > 500) revert FeeTooHigh(terms_.serviceFee);
        if (terms_.sharedOnly && !terms_.delivered) revert NeedsRetailer();
        _terms = terms_;
    }

    function terms() external view returns (Terms memory) {
        return _terms;
    }

    /// @return What an order can cost under these terms, which the mechanisms hold collateral for.
    function risks() external view returns (Collateral.Risks memory) {
        Terms memory t = _terms;
        return
            Collateral.Risks(!t.delivered, t.incentives, t.zoneFee > t.betweenZonesFee ? t.zoneFee : t.betweenZonesFee);
    }

    /// @notice The lines of one slot; or if it has been billed before, those that take the zone to its new bill.
    /// @dev A home whose reading changed has had a line of its own for that, at the retailer's prices, which is left
    /// out here. `gridWh` and `letDown` are always those of `entries`.
    /// @param billed What the slot was billed from before; empty the first time.
    function bill(uint32 slot, Tariff memory tariff, Entry[] calldata billed, Entry[] calldata entries)
        external
        view
        returns (Bill memory made)
    {
        Terms memory t = _terms;
        made = _bill(t, slot, tariff, entries);
        if (billed.length == 0) return made;

        Bill memory old = _bill(t, slot, tariff, billed);
        _subtract(slot, Statement.Kind.Shortfall, old.shortfalls, made.shortfalls);
        _subtract(slot, Statement.Kind.ServiceFee, old.serviceFees, made.serviceFees);
        _subtract(slot, Statement.Kind.BetweenZones, old.betweenZones, made.betweenZones);
        _subtract(slot, Statement.Kind.GridFee, old.gridFees, made.gridFees);
        Tariff memory grid = _gridPrices(t, tariff);
        for (uint256 i; i < entries.length; ++i) {
            made.slots[i] = _reshared(slot, grid, old.slots[i], made.slots[i]);
        }
    }

    function _bill(Terms memory t, uint32 slot, Tariff memory tariff, Entry[] calldata entries)
        private
        pure
        returns (Bill memory made)
    {
        made = t.delivered ? _asDelivered(t, slot, tariff, entries) : _asOrdered(t, slot, tariff, entries);
        if (t.incentives) made.serviceFees = _serviceFees(t, slot, entries, made);
        if (t.network) _addNetworkLines(t, slot, tariff, entries, made);
        else delete made.gridWh; // Nothing reads it, so it is not worth sending back.
    }

    /// @dev The meters are shared out first, and positions count only as far as they lie within that.
    function _asDelivered(Terms memory t, uint32 slot, Tariff memory tariff, Entry[] calldata entries)
        private
        pure
        returns (Bill memory made)
    {
        int256[] memory flowsWh = new int256[](entries.length);
        for (uint256 i; i < entries.length; ++i) {
            flowsWh[i] = entries.get(i).flowWh();
        }
        (int256[] memory sharedWh, int256 price) = Adjustment.pool(t.pool, flowsWh, entries, tariff, slot);
        int256[] memory promisedWh = Delivered.promised(entries, sharedWh, slot);
        int256[] memory premiums = Delivered.premiumsOf(entries, promisedWh, tariff, slot);
        if (t.incentives) (made.shortfalls, made.letDown) = Shortfalls.penalties(slot, entries, sharedWh);

        Tariff memory grid = _gridPrices(t, tariff);
        bytes32[] memory lines = new bytes32[](entries.length);
        unchecked {
            for (uint256 i; i < entries.length; ++i) {
                (int256 positionWh, int256 localWh) = (promisedWh.get(i), sharedWh.get(i));
                int256 gridWh = flowsWh.get(i) - localWh;
                int256 cost = (localWh - positionWh) * price + grid.gridCost(gridWh);
                int256 payment = positionWh * tariff.export + premiums.get(i);
                lines[i] = _slotLine(slot, entries.get(i), positionWh, localWh - positionWh, payment, cost);
                flowsWh[i] = gridWh;
            }
        }
        (made.slots, made.gridWh) = (lines, flowsWh);
    }

    /// @dev Positions are paid in full, and what the meters differ by is pooled or goes to the retailer.
    function _asOrdered(Terms memory t, uint32 slot, Tariff memory tariff, Entry[] calldata entries)
        private
        pure
        returns (Bill memory made)
    {
        if (t.incentives) (made.shortfalls, made.letDown) = Shortfalls.cancellations(slot, tariff, entries);
        int256[] memory imbalances = new int256[](entries.length);
        bytes32[] memory lines = new bytes32[](entries.length);
        unchecked {
            for (uint256 i; i < entries.length; ++i) {
                Entry entry = entries.get(i);
                imbalances[i] = entry.flowWh() - entry.position().energyWh() - entry.position().betweenWh();
                if (t.incentives) imbalances[i] -= Statement.positionWh(made.shortfalls[i]);
            }
            (int256[] memory pooledWh, int256 price) = Adjustment.pool(t.pool, imbalances, entries, tariff, slot);
            for (uint256 i; i < entries.length; ++i) {
                Entry entry = entries.get(i);
                int256 gridWh = imbalances.get(i) - pooledWh.get(i);
                int256 cost = pooledWh.get(i) * price + tariff.gridCost(gridWh);
                lines[i] = _slotLine(
                    slot, entry, entry.position().energyWh(), pooledWh.get(i), entry.position().payment(), cost
                );
                imbalances[i] = gridWh;
            }
        }
        (made.slots, made.gridWh) = (lines, imbalances);
    }

    /// @return fees Rounded down. A buyer that was let down pays none.
    function _serviceFees(Terms memory t, uint32 slot, Entry[] calldata entries, Bill memory made)
        private
        pure
        returns (bytes32[] memory fees)
    {
        fees = new bytes32[](entries.length);
        for (uint256 i; i < entries.length; ++i) {
            uint256 rate = made.letDown[i] ? 0 : t.serviceFee * entries[i].feeSteps();
            uint256 fee = SignedMath.abs(Statement.payment(made.slots[i])) * rate / (10_000 * FEE_STEPS);
            fees[i] = Statement.charge(slot, Statement.Kind.ServiceFee, int256(fee));
        }
    }

    /// @dev Charges for what was traded with other zones a day ahead, and the grid's fees.
    function _addNetworkLines(
        Terms memory t,
        uint32 slot,
        Tariff memory tariff,
        Entry[] calldata entries,
        Bill memory made
    ) private pure {
        (made.betweenZones, made.gridFees) = (new bytes32[](entries.length), new bytes32[](entries.length));
        int256 midpoint = tariff.midpoint();
        unchecked {
            for (uint256 i; i < entries.length; ++i) {
                int256 betweenWh = entries[i].position().betweenWh();
                int256 fee = _gridFee(betweenWh, t.betweenZonesFee);
                made.betweenZones[i] =
                    Statement.line(slot, Statement.Kind.BetweenZones, betweenWh, 0, 0, fee, betweenWh * midpoint);
                fee = _gridFee(entries[i].flowWh() - made.gridWh[i] - betweenWh, t.zoneFee);
                made.gridFees[i] = Statement.charge(slot, Statement.Kind.GridFee, fee);
            }
        }
    }

    /// @return Zero for a vacant seat.
    function _slotLine(uint32 slot, Entry entry, int256 positionWh, int256 pooledWh, int256 payment, int256 cost)
        private
        pure
        returns (bytes32)
    {
        if (entry.isVacant()) return 0;
        bytes32 line = Statement.line(slot, Statement.Kind.Slot, positionWh, entry.billedWh(), pooledWh, payment, cost);
        return Statement.withQuality(line, entry.cell().quality());
    }

    /// @return The difference between two slot lines, less the change of the meter at the prices of `grid`.
    function _reshared(uint32 slot, Tariff memory grid, bytes32 was, bytes32 is_) private pure returns (bytes32) {
        unchecked {
            int256 ownLine = grid.gridCost(Statement.meteredWh(is_)) - grid.gridCost(Statement.meteredWh(was));
            return Statement.line(
                slot,
                Statement.Kind.Reshare,
                Statement.positionWh(is_) - Statement.positionWh(was),
                0,
                Statement.pooledWh(is_) - Statement.pooledWh(was),
                Statement.payment(is_) - Statement.payment(was),
                Statement.adjustment(is_) - Statement.adjustment(was) - ownLine
            );
        }
    }

    /// @dev Replaces each of `lines` by what it adds to the one in `old`.
    function _subtract(uint32 slot, Statement.Kind kind, bytes32[] memory old, bytes32[] memory lines) private pure {
        for (uint256 i; i < lines.length; ++i) {
            lines[i] = Statement.difference(slot, kind, old[i], lines[i]);
        }
    }

    function _gridPrices(Terms memory t, Tariff memory tariff) private pure returns (Tariff memory) {
        return t.sharedOnly ? Tariff(0, 0) : tariff;
    }

    function _gridFee(int256 energyWh, uint32 price) private pure returns (int256) {
        return SignedMath.max(energyWh, 0) * int256(uint256(price));
    }
}
