// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {Cells, Entry} from "./Entry.sol";
import {Quality, Tariff} from "./Types.sol";
import {Settlement} from "./Settlement.sol";
import {AddOn} from "./addons/AddOn.sol";
import {MemberKeys} from "./keys/MemberKeys.sol";

/// @title The most that a home's gateway may spend for one UTC day, as its member sets it.
/// @notice A reading counts at the retailer's prices, which no rule passes; one that does not fit is held for review.
/// An order or a bid counts with its collateral, wherever it can cost more than the readings do; one that does not fit
/// is refused. So a stolen gateway key costs a home its cap for each day at the most, besides fees. The same check
/// holds the exports of a home that the arbiter has not vouched for.
contract SpendingCaps is AddOn {
    /// @dev Caps and counts are in thousandths of the currency, so that eight homes share a word.
    uint256 private constant UNIT = 1e6;

    /// @notice How many of a zone's homes have a cap.
    mapping(uint32 zone => uint256) public cappedHomes;

    uint32 private immutable _slotsInDay;
    /// @dev Both are by home. A cap of zero is none.
    uint32[2 ** 32] private _caps;
    mapping(uint256 day => uint32[2 ** 32]) private _spent;

    event DailyCapSet(uint32 indexed home, uint256 amount);
    event HeldOverCap(uint32 indexed home, uint32 indexed slot, int256 energyWh);
    event HeldUnvouched(uint32 indexed home, uint32 indexed slot, int256 energyWh);

    error OverDailyCap(uint32 home, uint32 slot, uint256 amount);

    constructor(Settlement settlement_) AddOn(settlement_) {
        _slotsInDay = 1 days / _registry.slotSeconds();
    }

    /// @notice A member sets its home's cap, which is rounded up to a thousandth. Zero lifts it.
    function setDailyCap(uint32 home, uint64 amount) external {
        if (msg.sender != _registry.memberOf(home)) revert MemberKeys.NotMember(home, msg.sender);
        (uint32 zone,,) = _registry.seatOf(home);
        if (_caps[home] != 0) --cappedHomes[zone];
        if (amount != 0) ++cappedHomes[zone];
        _caps[home] = SafeCast.toUint32(Math.ceilDiv(amount, UNIT));
        emit DailyCapSet(home, _caps[home] * UNIT);
    }

    /// @notice Counts what an order or a bid for `slot` puts at risk, and reverts if that passes the cap.
    function spend(uint32 home, uint32 slot, uint256 amount) external {
        if (msg.sender != address(settlement.mechanism()) && msg.sender != settlement.bilateral()) {
            revert Settlement.NotAPart(msg.sender);
        }
        if (!_fits(_spent[slot / _slotsInDay], home, amount)) revert OverDailyCap(home, slot, amount);
    }

    /// @notice Counts a slot's readings.
    /// @return The entries, with each reading held that passes its home's cap, or is an export not vouched for.
    function admit(uint32 zone, uint32 slot, Tariff memory tariff, Entry[] memory entries)
        external
        returns (Entry[] memory)
    {
        if (msg.sender != address(settlement) && msg.sender != address(settlement.revisions())) {
            revert Settlement.NotAPart(msg.sender);
        }
        uint32[2 ** 32] storage spent = _spent[slot / _slotsInDay];
        bool allVouchedFor = _registry.homesAwaitingVouching(zone) == 0;
        for (uint256 i; i < entries.length; ++i) {
            Entry entry = entries[i];
            (uint32 home, int256 energyWh) = (entry.home(), entry.billedWh());
            int256 cost = tariff.gridCost(energyWh);
            // At a negative price, it is an import that earns.
            if (!allVouchedFor && (energyWh < 0 || cost < 0) && _registry.awaitsVouching(home)) {
                emit HeldUnvouched(home, slot, energyWh);
            } else if (cost > 0 && !_fits(spent, home, uint256(cost))) {
                emit HeldOverCap(home, slot, energyWh);
            } else {
                continue;
            }
            entries[i] = entry.withCell(Cells.pack(0, Quality.Held));
        }
        return entries;
    }

    /// @return Whether `admit` could hold any reading of a zone. If not, the settlement does not ask.
    function watches(uint32 zone) external view returns (bool) {
        return cappedHomes[zone] != 0 || _registry.homesAwaitingVouching(zone) != 0;
    }

    /// @return cap The home's cap; zero for none.
    /// @return spent What has counted against it on the day of `slot`.
    function dailyCapOf(uint32 home, uint32 slot) external view returns (uint256 cap, uint256 spent) {
        return (_caps[home] * UNIT, _spent[slot / _slotsInDay][home] * UNIT);
    }

    /// @dev Counts `amount`, rounded up, if the home's cap has room for it.
    function _fits(uint32[2 ** 32] storage spent, uint32 home, uint256 amount) private returns (bool) {
        uint256 cap = _caps[home];
        if (cap == 0 || amount == 0) return true;
        // An amount fits 64 bits.
        unchecked {
            uint256 total = spent[home] + (amount + UNIT - 1) / UNIT;
            if (total > cap) return false;
            spent[home] = uint32(total);
        }
        return true;
    }
}
