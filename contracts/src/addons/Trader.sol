// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Registry} from "../Registry.sol";
import {Seat, Seats} from "../Seat.sol";
import {Settlement} from "../Settlement.sol";
import {Position, Tariff} from "../Types.sol";
import {ProRata} from "../rules/ProRata.sol";
import {Statement} from "../rules/Statement.sol";
import {AddOn} from "./AddOn.sol";

/// @title The microgrid traders of Hua et al. 2020, and the network operator's fees.
/// @notice A zone settles without waiting for the others, and its rest goes to the retailer. Once every zone has
/// settled the slot, opposite rests cancel, and each home's part of that moves from the retailer's price to the
/// midpoint. Money between zones passes through the retailer's balance, and adds up to zero there.
/// @dev Mirrors `peerwatt_market.addons.trader`.
contract Trader is AddOn, Multicall {
    /// @dev `hash` is that of each seat's energy with the retailer, and zero once that is pooled.
    struct Rest {
        int48 netWh;
        bytes26 hash;
    }

    address public immutable networkOperator;
    /// @notice For each kWh bought from a neighbour in the same zone, and from another zone.
    uint32 public immutable zoneFee;
    uint32 public immutable betweenZonesFee;
    bool public immutable pools;

    mapping(uint32 slot => mapping(uint32 zone => Rest)) private _rests;

    event RestLeft(uint32 indexed zone, uint32 indexed slot, int256[] gridWh);
    event RestPooled(uint32 indexed zone, uint32 indexed slot);

    error WrongRest(uint32 zone, uint32 slot);

    constructor(Settlement settlement_, address networkOperator_, uint32 zoneFee_, uint32 betweenZonesFee_, bool pools_)
        AddOn(settlement_)
    {
        if (networkOperator_ == address(0)) revert Registry.ZeroAddress();
        (networkOperator, zoneFee, betweenZonesFee, pools) = (networkOperator_, zoneFee_, betweenZonesFee_, pools_);
    }

    /// @notice Charges for what a zone traded with others a day ahead and for its fees, and notes its rest.
    function afterSlot(
        uint32 zone,
        uint32 slot,
        Tariff calldata tariff,
        Seat[] calldata seats,
        Position[] calldata positions,
        bytes32[] calldata lines,
        int256[] calldata imbalances
    ) external onlySettlement {
        int256[] memory gridWh = new int256[](seats.length);
        (bytes32[] memory trades, bytes32[] memory fees) = (new bytes32[](seats.length), new bytes32[](seats.length));
        int256 netWh;
        for (uint256 i; i < seats.length; ++i) {
            int256 between = i < positions.length ? positions[i].betweenWh() : int256(0);
            netWh += gridWh[i] = imbalances[i] - Statement.pooledWh(lines[i]);
            int256 cost = between * tariff.midpoint();
            trades[i] =
                Statement.line(slot, Statement.Kind.BetweenZones, between, 0, 0, _fee(between, betweenZonesFee), cost);
            int256 fee = _fee(Statement.meteredWh(lines[i]) - gridWh[i] - between, zoneFee);
            fees[i] = Statement.line(slot, Statement.Kind.GridFee, 0, 0, 0, fee, 0);
        }
        if (pools && netWh != 0 && tariff.allowsTrade()) {
            _rests[slot][zone] = Rest(int48(netWh), bytes26(keccak256(abi.encode(gridWh))));
            emit RestLeft(zone, slot, gridWh);
        }
        uint32[] memory homes = Seats.homes(seats);
        settlement.post(homes, trades, networkOperator);
        settlement.post(homes, fees, networkOperator);
    }

    /// @notice Gives a zone's homes their part of what the zones' rests cancel. Anyone may call it, once.
    /// @param gridWh As in the zone's `RestLeft`.
    function pool(uint32 zone, uint32 slot, int256[] calldata gridWh) external {
        if (_rests[slot][zone].hash != bytes26(keccak256(abi.encode(gridWh)))) revert WrongRest(zone, slot);
        int256[] memory nets = new int256[](_requireSettledEverywhere(slot));
        for (uint32 i; i < nets.length; ++i) {
            nets[i] = _rests[slot][i + 1].netWh;
        }
        int256[] memory pooled = ProRata.shareOut(gridWh, ProRata.matchUp(nets, slot)[zone - 1], slot);
        (Tariff memory tariff,) = settlement.tariffs().tariffAt(slot);

        _rests[slot][zone].hash = 0;
        bytes32[] memory lines = new bytes32[](pooled.length);
        for (uint256 i; i < pooled.length; ++i) {
            int256 change = pooled[i] * tariff.midpoint() - tariff.gridCost(pooled[i]);
            lines[i] = Statement.line(
                slot, Statement.Kind.BetweenZones, 0, 0, pooled[i], _fee(pooled[i], betweenZonesFee), change
            );
        }
        emit RestPooled(zone, slot);
        settlement.post(Seats.homes(_registry.roster(zone, slot)), lines, networkOperator);
    }

    function _fee(int256 energyWh, uint32 price) private pure returns (int256) {
        return SignedMath.max(energyWh, 0) * int256(uint256(price));
    }
}
