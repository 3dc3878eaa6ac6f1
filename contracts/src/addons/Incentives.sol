// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Entry} from "../Entry.sol";
import {Settlement} from "../Settlement.sol";
import {Shortfalls} from "../rules/Shortfalls.sol";
import {AddOn} from "./AddOn.sol";
import {BilledSlot, IFollowsSlots} from "./IFollowsSlots.sol";

/// @title Each home's record under the incentives of Guo et al. 2023, which lowers its fee and wins it ties.
/// @dev Mirrors `peerwatt_market.addons.incentives.Performance`. `Billing` charges the fees and the compensation.
contract Incentives is AddOn, IFollowsSlots {
    /// @dev A count of good performances, and whether the home's next fee is waived.
    struct Record {
        uint32 good;
        bool waived;
    }

    uint256 private constant TOP_TIER = 5;

    mapping(uint32 home => Record) public recordOf;

    // solhint-disable-next-line no-empty-blocks
    constructor(Settlement settlement_) AddOn(settlement_) {}

    /// @notice Brings the records of the homes that traded up to date. A buyer that was let down trades once more for
    /// no fee. When a slot is billed again, only the count changes: the fees of the slots since then stand.
    function afterSlot(BilledSlot calldata done) external onlySettlement {
        (Entry[] calldata billed, Entry[] calldata entries) = (done.billed, done.entries);
        for (uint256 i; i < entries.length; ++i) {
            Entry entry = entries[i];
            if (entry.position().energyWh() == 0) continue;
            Record storage record = recordOf[entry.home()];
            if (billed.length == 0) {
                (record.good, record.waived) = (record.good + _goodCount(entry), done.letDown[i]);
            } else if (_goodCount(entry) != _goodCount(billed[i])) {
                record.good = record.good + _goodCount(entry) - _goodCount(billed[i]);
            }
        }
    }

    /// @return The entries, each with the fee steps that its home's record gives now.
    function withFeeSteps(Entry[] memory entries) external view returns (Entry[] memory) {
        for (uint256 i; i < entries.length; ++i) {
            Entry entry = entries[i];
            if (entry.position().energyWh() == 0 || recordOf[entry.home()].waived) continue;
            entries[i] = entry.withFeeSteps(TOP_TIER - tierOf(entry.home()));
        }
        return entries;
    }

    /// @return 1 at five good performances and one more at each doubling. Each takes 20 % off the fee, and wins ties.
    function tierOf(uint32 home) public view returns (uint8) {
        uint256 fives = recordOf[home].good / 5;
        return fives == 0 ? 0 : uint8(Math.min(Math.log2(fives) + 1, TOP_TIER));
    }

    /// @return 1 if the home's meter came close enough to its position, and else 0.
    function _goodCount(Entry entry) private pure returns (uint32) {
        int256 positionWh = entry.position().energyWh();
        uint256 offWh = SignedMath.abs(entry.billedWh() - entry.position().betweenWh() - positionWh);
        return offWh * 100 <= SignedMath.abs(positionWh) * Shortfalls.TOLERANCE_PERCENT ? 1 : 0;
    }
}
