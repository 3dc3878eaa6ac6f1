// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Entry} from "../Entry.sol";
import {Position, Tariff} from "../Types.sol";
import {ProRata} from "./ProRata.sol";
import {Statement} from "./Statement.sol";

/// @title What a seller owes for energy that it did not deliver, under the incentives of Guo et al. 2023.
/// @dev Mirrors `peerwatt_market.addons.incentives`. Sums are of at most 512 values of 90 bits, so nothing can
/// overflow.
library Shortfalls {
    /// @dev What a seller did not deliver, what it was to get for that, and the compensation that it owes.
    struct Default {
        int256 shortWh;
        int256 value;
        int256 penalty;
    }

    uint256 internal constant TOLERANCE_PERCENT = 5;
    uint256 private constant COMPENSATION_PERCENT = 10;

    /// @notice Cancels what sellers did not deliver, where positions are paid in full. Buyers lose it pro rata. Each
    /// gets its own price back, rounded up, and its part of the compensation. If that is more than the sellers were to
    /// get, they bear the gap, each by how far its price lay below the retail price.
    /// @return lines By seat.
    /// @return letDown Which buyers lost energy.
    function cancellations(uint32 slot, Tariff memory tariff, Entry[] calldata entries)
        internal
        pure
        returns (bytes32[] memory lines, bool[] memory letDown)
    {
        uint256 seats = entries.length;
        (lines, letDown) = (new bytes32[](seats), new bool[](seats));
        (int256[] memory lostWh, int256[] memory room) = (new int256[](seats), new int256[](seats));
        Default memory all;
        unchecked {
            for (uint256 i; i < seats; ++i) {
                lostWh[i] = SignedMath.max(entries[i].position().energyWh(), 0);
                (int256 shortWh, int256 value, int256 penalty) = _default(entries[i]);
                if (shortWh == 0) continue;
                lines[i] = _line(slot, shortWh, value + penalty);
                // The 1 gives a weight even to a seller at the retail price.
                room[i] = SignedMath.max(shortWh * tariff.retail - value, 0) + 1;
                all = Default(all.shortWh + shortWh, all.value + value, all.penalty + penalty);
            }
            if (all.shortWh == 0) return (lines, letDown);

            lostWh = ProRata.shareOut(lostWh, all.shortWh, slot);
            int256 gap = -all.value;
            for (uint256 i; i < seats; ++i) {
                if (lostWh[i] == 0) continue;
                int256 refund = _refund(entries[i].position(), lostWh[i]);
                (lines[i], letDown[i]) = (_line(slot, -lostWh[i], -refund), true);
                gap += refund;
            }
            int256[] memory borne = ProRata.shareOut(room, SignedMath.max(gap, 0), slot);
            int256[] memory paid = ProRata.shareOut(lostWh, all.penalty + SignedMath.max(-gap, 0), slot);
            for (uint256 i; i < seats; ++i) {
                bytes32 line = lines[i];
                lines[i] = _line(slot, Statement.positionWh(line), Statement.payment(line) + borne[i] - paid[i]);
            }
        }
    }

    /// @notice Charges compensation alone, under `delivered`, where what was not delivered is void already. It is owed
    /// only for energy that buyers had bought, did use, and had to take from the grid. So an order for more than a home
    /// uses earns it nothing.
    /// @return lines By seat.
    /// @return letDown Which buyers get compensation.
    function penalties(uint32 slot, Entry[] calldata entries, int256[] memory sharedWh)
        internal
        pure
        returns (bytes32[] memory lines, bool[] memory letDown)
    {
        uint256 seats = entries.length;
        (lines, letDown) = (new bytes32[](seats), new bool[](seats));
        (int256[] memory lostWh, int256[] memory charges) = (new int256[](seats), new int256[](seats));
        int256 undeliveredWh;
        int256 missedWh;
        unchecked {
            for (uint256 i; i < seats; ++i) {
                Entry entry = entries[i];
                int256 wantedWh = SignedMath.min(entry.position().energyWh(), entry.flowWh());
                lostWh[i] = SignedMath.max(wantedWh - SignedMath.max(sharedWh[i], 0), 0);
                missedWh += lostWh[i];
                (int256 shortWh,, int256 penalty) = _default(entry);
                charges[i] = penalty;
                if (penalty != 0) undeliveredWh += shortWh;
            }
            missedWh = SignedMath.min(missedWh, undeliveredWh);
            if (missedWh == 0) return (lines, letDown);

            int256 compensation;
            for (uint256 i; i < seats; ++i) {
                charges[i] = charges[i] * missedWh / undeliveredWh;
                compensation += charges[i];
            }
            int256[] memory paid = ProRata.shareOut(lostWh, compensation, slot);
            for (uint256 i; i < seats; ++i) {
                (lines[i], letDown[i]) = (_line(slot, 0, charges[i] - paid[i]), paid[i] > 0);
            }
        }
    }

    /// @dev The fields of a `Default`; all zero for a home that is not short. Money rounds towards zero.
    function _default(Entry entry) private pure returns (int256 shortWh, int256 value, int256 penalty) {
        unchecked {
            int256 soldWh = -entry.position().energyWh();
            shortWh = soldWh - SignedMath.max(-entry.billedWh(), 0);
            if (shortWh <= 0) return (0, 0, 0);
            value = -entry.position().payment() * shortWh / soldWh;
            if (uint256(shortWh) * 100 > uint256(soldWh) * TOLERANCE_PERCENT) {
                penalty = int256(SignedMath.abs(value) * COMPENSATION_PERCENT / 100);
            }
        }
    }

    /// @return refund What a buyer paid for `lostWh` of its position, rounded up.
    function _refund(Position position, int256 lostWh) private pure returns (int256 refund) {
        int256 scaled = position.payment() * lostWh;
        refund = scaled / position.energyWh();
        if (scaled % position.energyWh() > 0) ++refund;
    }

    function _line(uint32 slot, int256 positionWh, int256 payment) private pure returns (bytes32) {
        return Statement.line(slot, Statement.Kind.Shortfall, positionWh, 0, 0, payment, 0);
    }
}
