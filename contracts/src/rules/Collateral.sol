// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Tariff} from "../Types.sol";

/// @title The money that is held behind an order: what it can cost a home whose meter then shows nothing.
/// @dev Mirrors `peerwatt_market.collateral`.
library Collateral {
    /// @dev What a community's terms put at risk. `gridFee` is the higher of its two.
    struct Risks {
        bool paidUndelivered;
        bool penalties;
        uint32 gridFee;
    }

    /// @dev A buyer would resell at `floor` at the worst, and a seller buy at `ceiling`. `margin` covers fees and
    /// penalties.
    struct Rates {
        int256 floor;
        int256 ceiling;
        uint256 margin;
    }

    /// @dev Compensation and the highest service fee together.
    uint256 private constant MAX_PENALTY_PERCENT = 15;

    /// @return Whether an order can cost a home anything beyond its readings.
    function exist(Risks memory risks) internal pure returns (bool) {
        return risks.paidUndelivered || risks.penalties;
    }

    /// @return rates Those of a slot's orders and lots.
    function forEnergy(Risks memory risks, Tariff memory tariff) internal pure returns (Rates memory rates) {
        if (risks.penalties) {
            uint256 dearest = Math.max(SignedMath.abs(tariff.retail), SignedMath.abs(tariff.export));
            rates.margin = Math.ceilDiv(dearest * MAX_PENALTY_PERCENT, 100);
        }
        if (risks.paidUndelivered) {
            rates.floor = SignedMath.min(tariff.export, 0);
            rates.ceiling = SignedMath.max(tariff.retail, 0);
            rates.margin += risks.gridFee;
        }
    }

    /// @return What is held for buying `quantity` at `price`, or if it is negative, for selling it.
    function escrow(Rates memory rates, int256 quantity, int256 price) internal pure returns (uint64) {
        // 24 bits times 35.
        unchecked {
            (int256 size, int256 loss) =
                quantity > 0 ? (quantity, price - rates.floor) : (-quantity, rates.ceiling - price);
            return uint64(uint256(size) * (loss > 0 ? uint256(loss) + rates.margin : rates.margin));
        }
    }
}
