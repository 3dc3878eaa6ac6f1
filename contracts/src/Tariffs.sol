// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ownable} from "@openzeppelin/contracts/access/Ownable.sol";
import {Checkpoints} from "@openzeppelin/contracts/utils/structs/Checkpoints.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Tariff} from "./Types.sol";
import {Role} from "./keys/Role.sol";

/// @title The market's days and the retailer's prices.
/// @notice The chain knows no time zones: a market day is a run of slots published together, before its gate
/// closes, and never changed. The owner is the retailer's tariff key, which can do nothing else.
contract Tariffs is Role {
    using Checkpoints for Checkpoints.Trace224;

    /// @notice How far ahead a day can be published. It is well within the notice of a move to new contracts.
    uint256 public constant HORIZON_SECONDS = 7 days;
    uint256 private constant LONGEST_DAY = 26 hours;

    uint32 public immutable slotSeconds;
    /// @notice No price lies further from zero than this. It bounds what the tariff key can cost a home.
    uint32 public immutable maxPrice;
    /// @notice How long before a day's first slot its gate closes.
    uint32 public immutable gateSeconds;
    /// @notice The market opens with the first day that is published. Earlier slots have no price and never settle.
    uint32 public openingSlot;
    /// @notice The first slot that a new day may start at.
    uint32 public publishedUntil;

    /// @dev Finds the latest day that starts at or before a slot.
    Checkpoints.Trace224 private _dayStarts;
    /// @dev Retail in the high half and export in the low half, so that four slots share a word.
    mapping(uint32 firstSlot => uint64[]) private _prices;

    event DayPublished(uint32 indexed firstSlot, Tariff[] tariffs);

    error GateClosed(uint32 firstSlot, uint256 closedAt);
    error AlreadyPublished(uint32 firstSlot, uint32 publishedUntil);
    error NotADay(uint256 slots);
    error NoTariff(uint32 slot);
    error TooFarAhead(uint32 firstSlot);
    error PriceTooHigh(uint32 slot, uint32 maxPrice);

    /// @param firstSlot That of the first day on which the market may open.
    constructor(address publisher, uint32 slotSeconds_, uint32 gateSeconds_, uint32 firstSlot, uint32 maxPrice_)
        Ownable(publisher)
    {
        (slotSeconds, gateSeconds, publishedUntil, maxPrice) = (slotSeconds_, gateSeconds_, firstSlot, maxPrice_);
    }

    /// @notice Publishes a day. It follows the last one, unless the days between are past their gates. So a wrong date
    /// cannot shut out the days before it.
    function publish(uint32 firstSlot, Tariff[] calldata tariffs) external onlyOwner {
        if (firstSlot < publishedUntil) revert AlreadyPublished(firstSlot, publishedUntil);
        requireGateOpen(firstSlot);
        uint256 reach = firstSlot == publishedUntil ? HORIZON_SECONDS : LONGEST_DAY;
        if (gateOf(firstSlot) > block.timestamp + reach) revert TooFarAhead(firstSlot);
        uint256 length = tariffs.length * slotSeconds;
        if (length < 22 hours || length > LONGEST_DAY) revert NotADay(tariffs.length);

        uint64[] memory packed = new uint64[](tariffs.length);
        for (uint256 i; i < tariffs.length; ++i) {
            Tariff memory tariff = tariffs[i];
            if (SignedMath.abs(tariff.retail) > maxPrice || SignedMath.abs(tariff.export) > maxPrice) {
                revert PriceTooHigh(firstSlot + uint32(i), maxPrice);
            }
            packed[i] = (uint64(uint32(tariff.retail)) << 32) | uint32(tariff.export);
        }
        _prices[firstSlot] = packed;
        _dayStarts.push(firstSlot, firstSlot);
        if (openingSlot == 0) openingSlot = firstSlot;
        publishedUntil = firstSlot + uint32(tariffs.length);
        emit DayPublished(firstSlot, tariffs);
    }

    function requireGateOpen(uint32 firstSlot) public view {
        if (block.timestamp >= gateOf(firstSlot)) revert GateClosed(firstSlot, gateOf(firstSlot));
    }

    /// @return The time from which the day that starts at `firstSlot` takes no orders and can be cleared.
    function gateOf(uint32 firstSlot) public view returns (uint256) {
        return uint256(firstSlot) * slotSeconds - gateSeconds;
    }

    /// @return The number of slots in the day that starts at `firstSlot`; zero if none does.
    function slotsOf(uint32 firstSlot) external view returns (uint256) {
        return _prices[firstSlot].length;
    }

    /// @return day The prices of the day that starts at `firstSlot`; none if no day does.
    function dayOf(uint32 firstSlot) external view returns (Tariff[] memory day) {
        uint64[] memory prices = _prices[firstSlot];
        day = new Tariff[](prices.length);
        for (uint256 i; i < prices.length; ++i) {
            day[i] = _unpack(prices[i]);
        }
    }

    /// @notice The prices of one slot. A slot of no published day repeats the last day's price at the same UTC time.
    /// So a retailer that falls silent stops trading, but cannot stop settlement or price a slot afterwards.
    /// @return tariff The prices of `slot`.
    /// @return firstSlot The start of the day that they come from.
    function tariffAt(uint32 slot) external view returns (Tariff memory tariff, uint32 firstSlot) {
        firstSlot = uint32(_dayStarts.upperLookupRecent(slot));
        uint64[] storage prices = _prices[firstSlot];
        uint256 count = prices.length;
        if (count == 0) revert NoTariff(slot);
        uint256 index = slot - firstSlot;
        if (index >= count) index = (index % (1 days / slotSeconds)) % count;
        tariff = _unpack(prices[index]);
    }

    function _unpack(uint64 packed) private pure returns (Tariff memory) {
        return Tariff(int32(uint32(packed >> 32)), int32(uint32(packed)));
    }
}
