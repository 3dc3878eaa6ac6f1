// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Seat, Seats} from "../Seat.sol";
import {Settlement} from "../Settlement.sol";
import {Position} from "../Types.sol";
import {ProRata} from "../rules/ProRata.sol";
import {Statement} from "../rules/Statement.sol";
import {AddOn} from "./AddOn.sol";

/// @title The incentives of Guo et al. 2023: pay for what was delivered, compensation, fees and their discounts.
/// @dev Mirrors `peerwatt_market.addons.incentives`.
contract Incentives is AddOn {
    struct Record {
        uint32 good;
        bool waived;
    }

    uint256 private constant TOLERANCE_PERCENT = 5;
    uint256 private constant COMPENSATION_PERCENT = 10;
    uint256 private constant TOP_TIER = 5;

    /// @notice In basis points of a trade's value, from each side. It goes to the community's treasury.
    uint16 public immutable serviceFee;
    mapping(uint32 home => Record) public recordOf;

    error FeeTooHigh(uint16 basisPoints);

    constructor(Settlement settlement_, uint16 serviceFee_) AddOn(settlement_) {
        // With the compensation, no penalty then passes the paper's 15 %.
        if (serviceFee_ > 500) revert FeeTooHigh(serviceFee_);
        serviceFee = serviceFee_;
    }

    /// @notice Cancels what sellers did not deliver, and charges the slot's fees.
    /// @return changes What that adds to each seat's position.
    function deliver(uint32 slot, Seat[] calldata seats, Position[] calldata positions, int256[] calldata meteredWh)
        external
        onlySettlement
        returns (int256[] memory changes)
    {
        bytes32[] memory shortfalls;
        (shortfalls, changes) = _shortfalls(slot, positions, meteredWh);
        uint32[] memory homes = Seats.homes(seats[:positions.length]);
        bytes32[] memory fees = new bytes32[](positions.length);
        for (uint256 i; i < positions.length; ++i) {
            if (positions[i].energyWh() == 0) continue;
            int256 fee = _fee(homes[i], positions[i], meteredWh[i] - positions[i].betweenWh(), changes[i] < 0);
            fees[i] = Statement.line(slot, Statement.Kind.ServiceFee, 0, 0, 0, fee, 0);
        }
        settlement.post(homes, shortfalls, address(0));
        settlement.post(homes, fees, address(0));
    }

    /// @return 1 at five good performances and one more at each doubling. Each takes 20 % off the fee, and wins ties.
    function tierOf(uint32 home) public view returns (uint8) {
        uint256 fives = recordOf[home].good / 5;
        return fives == 0 ? 0 : uint8(Math.min(Math.log2(fives) + 1, TOP_TIER));
    }

    function _fee(uint32 home, Position position, int256 meteredWh, bool letDown) private returns (int256) {
        Record memory record = recordOf[home];
        uint256 rate = letDown || record.waived ? 0 : serviceFee * (TOP_TIER - tierOf(home));
        bool good = SignedMath.abs(meteredWh - position.energyWh()) * 100
            <= SignedMath.abs(position.energyWh()) * TOLERANCE_PERCENT;
        recordOf[home] = Record(record.good + (good ? 1 : 0), letDown);
        return int256(SignedMath.abs(position.payment()) * rate / (10_000 * TOP_TIER));
    }

    /// @dev Buyers lose what was not delivered pro rata, and get its price and any compensation.
    function _shortfalls(uint32 slot, Position[] calldata positions, int256[] calldata meteredWh)
        private
        pure
        returns (bytes32[] memory lines, int256[] memory changes)
    {
        (lines, changes) = (new bytes32[](positions.length), new int256[](meteredWh.length));
        int256[] memory bought = new int256[](positions.length);
        int256 undelivered;
        int256 owed;
        for (uint256 i; i < positions.length; ++i) {
            int256 sold = -positions[i].energyWh();
            if (sold <= 0) bought[i] = -sold;
            int256 short = sold - SignedMath.max(-meteredWh[i], 0);
            if (short <= 0) continue;
            int256 charge = -positions[i].payment() * short / sold;
            if (uint256(short) * 100 > uint256(sold) * TOLERANCE_PERCENT) {
                charge += int256(SignedMath.abs(charge) * COMPENSATION_PERCENT / 100);
            }
            lines[i] = Statement.line(slot, Statement.Kind.Shortfall, changes[i] = short, 0, 0, charge, 0);
            (undelivered, owed) = (undelivered + short, owed + charge);
        }
        int256[] memory lost = ProRata.shareOut(bought, undelivered, slot);
        int256[] memory paid = ProRata.shareOut(lost, int256(SignedMath.abs(owed)), slot);
        for (uint256 i; i < positions.length; ++i) {
            if (lost[i] == 0) continue;
            lines[i] = Statement.line(
                slot, Statement.Kind.Shortfall, changes[i] = -lost[i], 0, 0, owed > 0 ? -paid[i] : paid[i], 0
            );
        }
    }
}
