// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {BitMaps} from "@openzeppelin/contracts/utils/structs/BitMaps.sol";
import {Cell, Cells, Change, Entry} from "./Entry.sol";
import {Readings} from "./Readings.sol";
import {Settlement} from "./Settlement.sol";
import {Quality, Tariff} from "./Types.sol";
import {AddOn} from "./addons/AddOn.sol";
import {Statement} from "./rules/Statement.sol";

/// @title Readings that change after their slot is settled, because they come late or are amended.
/// @notice The home first gets a line of its own, at the retailer's prices. The slot is then billed again, which leaves
/// the whole zone as if the reading had been on time.
/// @dev Mirrors `peerwatt_market.revision`.
contract Revisions is AddOn, Multicall {
    using BitMaps for BitMaps.BitMap;

    /// @dev A reading that its home has been billed for, and that the zone has not yet shared.
    struct LateReading {
        uint16 seat;
        Cell cell;
    }

    bool private immutable _hasRetailer;

    mapping(uint32 zone => mapping(uint32 slot => LateReading[])) private _late;
    /// @dev The slots whose missing reading an amendment has supplied. The gateway's no longer counts.
    mapping(uint32 home => BitMaps.BitMap) private _supplied;
    /// @dev When a late reading came, until an amendment replaces it.
    mapping(uint32 home => mapping(uint32 slot => uint256)) private _cameAt;

    /// @dev The slot is due to be reshared.
    event CameLate(uint32 indexed zone, uint32 indexed slot, uint32 indexed home);
    /// @dev The slot has not been billed what an amendment says, so that home's change is left out.
    event ChangeStale(uint32 indexed home, uint32 indexed slot);

    error NothingToReshare(uint32 zone, uint32 slot);

    constructor(Settlement settlement_) AddOn(settlement_) {
        _hasRetailer = settlement_.hasRetailer();
    }

    /// @notice Bills a home for a late reading whose signature the settlement has checked, and keeps it for `reshare`.
    function takeLate(uint32 zone, uint16 seat, uint32 slot, Entry entry) external onlySettlement {
        uint32 home = entry.home();
        if (_supplied[home].get(slot)) revert Readings.NothingToCorrect(home, slot);
        (Tariff memory tariff,) = settlement.tariffs().tariffAt(slot);
        Entry[] memory alone = new Entry[](1);
        alone[0] = entry;
        Cell cell = settlement.caps().admit(zone, slot, tariff, alone)[0].cell();
        _late[zone][slot].push(LateReading(seat, cell));
        _cameAt[home][slot] = block.timestamp;
        emit CameLate(zone, slot, home);

        (uint32[] memory homes, bytes32[] memory lines) = (new uint32[](1), new bytes32[](1));
        (homes[0], lines[0]) = (home, _ownLine(slot, tariff, Statement.Kind.Correction, 0, cell));
        settlement.post(homes, lines, address(0));
    }

    /// @notice Bills a slot again with the readings that have come late. Anyone may.
    /// @param entries As in the slot's latest `Recorded`.
    function reshare(uint32 zone, uint32 slot, Entry[] calldata entries) external {
        if (_late[zone][slot].length == 0) revert NothingToReshare(zone, slot);
        settlement.rebill(zone, slot, entries, _withLateReadings(zone, slot, entries));
    }

    /// @notice As `reshare`, with the changes of an amendment that is ready as well. They are checked against the late
    /// readings too, so no energy is billed twice.
    /// @param openedAt When the amendment was begun.
    function amend(uint32 zone, uint32 slot, Entry[] calldata entries, Change[] calldata changes, uint256 openedAt)
        external
    {
        if (msg.sender != settlement.amendments()) revert Settlement.NotAPart(msg.sender);
        Entry[] memory amended = _withLateReadings(zone, slot, entries);
        _applyChanges(slot, amended, changes, openedAt);
        settlement.rebill(zone, slot, entries, amended);
    }

    /// @dev The settlement checks that `billed` is what the slot was last billed from.
    function _withLateReadings(uint32 zone, uint32 slot, Entry[] calldata billed)
        private
        returns (Entry[] memory entries)
    {
        entries = billed;
        LateReading[] memory late = _late[zone][slot];
        delete _late[zone][slot];
        for (uint256 i; i < late.length; ++i) {
            if (late[i].seat >= entries.length) revert Settlement.WrongEntries(zone, slot);
            entries[late[i].seat] = _withReading(entries[late[i].seat], late[i].cell);
        }
    }

    /// @dev Puts the changes into `entries`, and posts each home's own line for them.
    function _applyChanges(uint32 slot, Entry[] memory entries, Change[] calldata changes, uint256 openedAt) private {
        (Tariff memory tariff,) = settlement.tariffs().tariffAt(slot);
        (uint32[] memory homes, bytes32[] memory lines) = (new uint32[](changes.length), new bytes32[](changes.length));
        for (uint256 i; i < changes.length; ++i) {
            Change change = changes[i];
            Entry entry = change.seat() < entries.length ? entries[change.seat()] : Entry.wrap(0);
            if (entry.isVacant() || entry.home() != change.home() || !_applies(change, entry, slot, openedAt)) {
                emit ChangeStale(change.home(), slot);
                continue;
            }
            if (entry.cell().quality() == Quality.Missing) _supplied[entry.home()].set(slot);
            Cell cell = Cells.pack(change.energyWh(), Quality.Measured);
            entries[change.seat()] = _withReading(entry, cell);
            Statement.Kind kind = change.isRelease() ? Statement.Kind.Release : Statement.Kind.Amendment;
            (homes[i], lines[i]) = (entry.home(), _ownLine(slot, tariff, kind, entry.billedWh(), cell));
        }
        settlement.post(homes, lines, address(0));
    }

    /// @dev A change applies to the reading that it names. One for a missing reading also replaces a late one that came
    /// while it waited, as a gateway could otherwise put off every amendment by signing 1 Wh.
    function _applies(Change change, Entry entry, uint32 slot, uint256 openedAt) private returns (bool) {
        if (entry.billedWh() == change.billedWh()) return true;
        if (change.billedWh() != 0 || _cameAt[entry.home()][slot] < openedAt) return false;
        delete _cameAt[entry.home()][slot];
        return true;
    }

    /// @dev Without a retailer, a home that bought nothing then must be able to pay now. Else it could empty its
    /// account first, and report its imports afterwards.
    function _withReading(Entry entry, Cell cell) private view returns (Entry) {
        bool barred = !_hasRetailer && entry.billedWh() <= 0 && settlement.isBarred(entry.home());
        return barred ? entry.withCell(cell).asBarred() : entry.withCell(cell);
    }

    /// @return A home's line for a change of its reading, at the retailer's prices if there is one. It has no payment.
    function _ownLine(uint32 slot, Tariff memory tariff, Statement.Kind kind, int256 fromWh, Cell to)
        private
        view
        returns (bytes32)
    {
        // Differences of 24-bit energies and of their costs.
        unchecked {
            int256 cost = _hasRetailer ? tariff.gridCost(to.billedWh()) - tariff.gridCost(fromWh) : int256(0);
            bytes32 line = Statement.line(slot, kind, 0, to.billedWh() - fromWh, 0, 0, cost);
            return Statement.withQuality(line, to.quality());
        }
    }
}
