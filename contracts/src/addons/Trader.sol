// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Entry} from "../Entry.sol";
import {Settlement} from "../Settlement.sol";
import {Tariff} from "../Types.sol";
import {ProRata} from "../rules/ProRata.sol";
import {Statement} from "../rules/Statement.sol";
import {AddOn} from "./AddOn.sol";
import {BilledSlot, IFollowsSlots} from "./IFollowsSlots.sol";

/// @title The microgrid traders of Hua et al. 2020, after delivery.
/// @notice A zone settles without waiting for the others, and is left with a residual for the grid. Once every zone has
/// settled the slot, opposite residuals cancel, and each home's part of that moves from the retailer's price to the
/// midpoint. Money between zones passes through the retailer's balance, and adds up to zero there. When a slot is
/// billed again in any zone, every zone is pooled again, and gets the difference.
/// @dev Mirrors `peerwatt_market.addons.trader`.
contract Trader is AddOn, IFollowsSlots, Multicall {
    /// @dev The hashes are of a zone's latest `ResidualLeft`, and of its latest `ResidualPooled` if there is one.
    struct Residual {
        int48 netWh;
        bytes26 hash;
        bytes32 pooledHash;
    }

    /// @notice For each kWh bought from another zone. It goes to the network operator.
    uint32 public immutable betweenZonesFee;

    mapping(uint32 slot => mapping(uint32 zone => Residual)) private _residuals;

    /// @dev The lists are by seat.
    event ResidualLeft(uint32 indexed zone, uint32 indexed slot, uint32[] homes, int256[] gridWh);
    /// @dev `pooledWh` is all that each seat now has from other zones, not the change.
    event ResidualPooled(uint32 indexed zone, uint32 indexed slot, int256[] pooledWh);

    error WrongResidual(uint32 zone, uint32 slot);

    constructor(Settlement settlement_) AddOn(settlement_) {
        betweenZonesFee = settlement_.billing().terms().betweenZonesFee;
    }

    /// @notice Notes what a zone is left with. One that has never had a net residual has nothing to pool.
    function afterSlot(BilledSlot calldata done) external onlySettlement {
        if (!done.tariff.allowsTrade()) return;
        (uint32 zone, uint32 slot) = (done.zone, done.slot);
        (Entry[] calldata entries, int256[] calldata gridWh) = (done.entries, done.gridWh);
        uint32[] memory homes = new uint32[](entries.length);
        int256 netWh;
        for (uint256 i; i < entries.length; ++i) {
            homes[i] = entries[i].home();
            netWh += gridWh[i];
        }
        Residual storage residual = _residuals[slot][zone];
        if (netWh == 0 && residual.hash == 0) return;
        (residual.netWh, residual.hash) = (int48(netWh), bytes26(keccak256(abi.encode(homes, gridWh))));
        emit ResidualLeft(zone, slot, homes, gridWh);
    }

    /// @notice Gives a zone's homes their part of what the zones' residuals cancel, less what they have had. Anyone
    /// may.
    /// @param homes As in the zone's latest `ResidualLeft`, like `gridWh`.
    /// @param hadWh As in its latest `ResidualPooled`; empty the first time.
    function pool(uint32 zone, uint32 slot, uint32[] calldata homes, int256[] calldata gridWh, int256[] calldata hadWh)
        external
    {
        _registry.requireNotPaused();
        Residual storage residual = _residuals[slot][zone];
        bytes32 hadHash = hadWh.length == 0 ? bytes32(0) : keccak256(abi.encode(hadWh));
        if (residual.hash != bytes26(keccak256(abi.encode(homes, gridWh))) || residual.pooledHash != hadHash) {
            revert WrongResidual(zone, slot);
        }
        int256[] memory pooledWh = ProRata.shareOut(gridWh, _tradedWh(zone, slot), slot);
        residual.pooledHash = keccak256(abi.encode(pooledWh));
        emit ResidualPooled(zone, slot, pooledWh);
        settlement.post(homes, _lines(slot, hadWh, pooledWh), settlement.networkOperator());
    }

    /// @return The part of a zone's net residual that the other zones cancel.
    function _tradedWh(uint32 zone, uint32 slot) private view returns (int256) {
        int256[] memory netsWh = new int256[](_requireSettledEverywhere(slot));
        for (uint32 i; i < netsWh.length; ++i) {
            netsWh[i] = _residuals[slot][i + 1].netWh;
        }
        return ProRata.matchUp(netsWh, slot)[zone - 1];
    }

    function _lines(uint32 slot, int256[] calldata hadWh, int256[] memory pooledWh)
        private
        view
        returns (bytes32[] memory lines)
    {
        (Tariff memory tariff,) = settlement.tariffs().tariffAt(slot);
        Tariff memory grid = settlement.hasRetailer() ? tariff : Tariff(0, 0);
        int256 midpoint = tariff.midpoint();
        lines = new bytes32[](pooledWh.length);
        for (uint256 i; i < lines.length; ++i) {
            lines[i] = _line(slot, midpoint, grid, pooledWh[i]);
            if (hadWh.length == 0) continue;
            bytes32 had = _line(slot, midpoint, grid, hadWh[i]);
            lines[i] = Statement.difference(slot, Statement.Kind.BetweenZones, had, lines[i]);
        }
    }

    /// @return The line that moves energy from the prices of `grid` to the midpoint.
    function _line(uint32 slot, int256 midpoint, Tariff memory grid, int256 energyWh) private view returns (bytes32) {
        int256 fee = SignedMath.max(energyWh, 0) * int256(uint256(betweenZonesFee));
        int256 change = energyWh * midpoint - grid.gridCost(energyWh);
        return Statement.line(slot, Statement.Kind.BetweenZones, 0, 0, energyWh, fee, change);
    }
}
