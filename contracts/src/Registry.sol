// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ownable, Ownable2Step} from "@openzeppelin/contracts/access/Ownable2Step.sol";
import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {RosterCopy} from "./RosterCopy.sol";
import {Seat, Seats} from "./Seat.sol";

/// @title Who belongs to the community, in which zone, and which key signs for each home.
/// @notice The owner is the community's operator. It vouches that a gateway key sits at the home's meter.
contract Registry is Ownable2Step, Multicall {
    struct Home {
        address member;
        uint32 zone;
        uint16 seat;
    }

    /// @dev One slot of a full zone has to settle in one transaction.
    uint256 public constant MAX_SEATS = 512;
    /// @dev A pause ends by itself, and as long again must pass before the next, so that it cannot keep escrow.
    uint256 public constant PAUSE_SECONDS = 7 days;

    uint32 public immutable slotSeconds;
    /// @notice The most that a home can order or report in one slot, either way. It bounds a stolen key's damage.
    int24 public immutable maxSlotWh;

    /// @notice Zones and homes are numbered from 1.
    uint32 public zoneCount;
    uint32 public homeCount;
    uint48 public pausedUntil;
    uint48 public nextPauseAt;
    mapping(address member => bool) public isMember;
    /// @notice A key serves once, so that a revoked one cannot return and bring its old signatures with it.
    mapping(address gateway => bool) public keyUsed;

    mapping(uint32 home => Home) private _homes;
    mapping(uint32 zone => Seat[]) private _seats;
    /// @dev Zero when the seats have changed since the last copy.
    mapping(uint32 zone => address) private _copies;

    event ZoneAdded(uint32 indexed zone);
    event Enrolled(
        uint32 indexed home, uint32 indexed zone, uint16 seat, address member, address gateway, uint32 firstSlot
    );
    /// @dev `gateway` is zero for a revocation.
    event GatewayChanged(uint32 indexed home, address gateway);
    event ShareChanged(uint32 indexed home, uint16 share);
    event PausedUntil(uint256 time);

    error NotOperator(address caller);
    error Paused(uint256 endsAt);
    error PausedRecently(uint256 endsAt);
    error BadSlotLength(uint32 slotSeconds);
    error BadEnergyLimit(int24 maxSlotWh);
    error UnknownZone(uint32 zone);
    error UnknownHome(uint32 home);
    error ZoneFull(uint32 zone);
    error ZeroAddress();
    error KeyAlreadyUsed(address gateway);
    error StartsTooEarly(uint32 firstSlot, uint32 earliest);
    error NotMemberOrOperator(uint32 home, address caller);

    constructor(address operator, uint32 slotSeconds_, int24 maxSlotWh_) Ownable(operator) {
        if (slotSeconds_ != 900 && slotSeconds_ != 1800 && slotSeconds_ != 3600) revert BadSlotLength(slotSeconds_);
        // The difference of two readings has to fit a statement line.
        if (maxSlotWh_ <= 0 || maxSlotWh_ > type(int24).max / 2) revert BadEnergyLimit(maxSlotWh_);
        slotSeconds = slotSeconds_;
        maxSlotWh = maxSlotWh_;
    }

    function addZone() external onlyOwner returns (uint32 zone) {
        zone = ++zoneCount;
        emit ZoneAdded(zone);
    }

    /// @notice Admits a home from a future slot on. `member` alone can withdraw the home's money.
    /// @dev First slots never fall along a zone's seats, so the homes of any slot are a prefix of them.
    function enrol(uint32 zone, address member, address gateway, uint32 firstSlot)
        external
        onlyOwner
        returns (uint32 home)
    {
        if (zone == 0 || zone > zoneCount) revert UnknownZone(zone);
        if (member == address(0)) revert ZeroAddress();
        Seat[] storage seats = _seats[zone];
        uint16 seat = uint16(seats.length);
        if (seat == MAX_SEATS) revert ZoneFull(zone);
        uint32 earliest = uint32(block.timestamp / slotSeconds) + 1;
        if (seat > 0 && seats[seat - 1].firstSlot() > earliest) earliest = seats[seat - 1].firstSlot();
        if (firstSlot < earliest) revert StartsTooEarly(firstSlot, earliest);

        _useKey(gateway);
        home = ++homeCount;
        _homes[home] = Home(member, zone, seat);
        isMember[member] = true;
        seats.push(Seats.pack(gateway, home, firstSlot, 1));
        delete _copies[zone];
        emit Enrolled(home, zone, seat, member, gateway, firstSlot);
    }

    /// @notice Gives a home a new key. Whatever the old one signed and is not yet on chain is void.
    function replaceGateway(uint32 home, address gateway) external onlyOwner {
        _useKey(gateway);
        _setGateway(home, gateway);
    }

    /// @notice Leaves a home without a key. It keeps its money, and its zone stops waiting for its readings.
    function revokeGateway(uint32 home) external {
        if (msg.sender != owner() && msg.sender != homeOf(home).member) revert NotMemberOrOperator(home, msg.sender);
        _setGateway(home, address(0));
    }

    /// @notice Sets a home's static key, for every slot that is not yet settled. It starts at 1.
    function setShare(uint32 home, uint16 share) external onlyOwner {
        (,, Seat seat) = seatOf(home);
        _setSeat(Seats.pack(seat.gateway(), home, seat.firstSlot(), share));
        emit ShareChanged(home, share);
    }

    /// @notice Stops new orders and settlement, for an emergency. Readings and withdrawals go on.
    function pause() external onlyOwner {
        if (block.timestamp < nextPauseAt) revert PausedRecently(nextPauseAt);
        (pausedUntil, nextPauseAt) =
        (uint48(block.timestamp + PAUSE_SECONDS), uint48(block.timestamp + 2 * PAUSE_SECONDS));
        emit PausedUntil(pausedUntil);
    }

    function unpause() external onlyOwner {
        if (block.timestamp >= pausedUntil) return;
        uint256 lasted = block.timestamp + PAUSE_SECONDS - pausedUntil;
        (pausedUntil, nextPauseAt) = (uint48(block.timestamp), uint48(block.timestamp + lasted));
        emit PausedUntil(block.timestamp);
    }

    /// @notice As `roster`, from a copy that it makes when the seats have changed.
    function rosterForSettling(uint32 zone, uint32 slot) external returns (Seat[] memory seats) {
        address copy = _copies[zone];
        if (copy == address(0)) copy = _copies[zone] = address(new RosterCopy(_seats[zone]));
        seats = new Seat[](_countAt(_seats[zone], slot));
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            extcodecopy(copy, add(seats, 32), 1, mul(mload(seats), 32))
        }
    }

    function requireNotPaused() external view {
        if (block.timestamp < pausedUntil) revert Paused(pausedUntil);
    }

    function seatCount(uint32 zone) external view returns (uint256) {
        return _seats[zone].length;
    }

    function homeOf(uint32 home) public view returns (Home memory found) {
        found = _homes[home];
        if (found.member == address(0)) revert UnknownHome(home);
    }

    function seatOf(uint32 home) public view returns (uint32 zone, uint16 index, Seat seat) {
        Home memory found = homeOf(home);
        return (found.zone, found.seat, _seats[found.zone][found.seat]);
    }

    /// @return seats The homes of `zone` that take part in `slot`, in the order of their enrolment.
    function roster(uint32 zone, uint32 slot) external view returns (Seat[] memory seats) {
        Seat[] storage all = _seats[zone];
        uint256 count = _countAt(all, slot);
        seats = new Seat[](count);
        for (uint256 i; i < count; ++i) {
            seats[i] = all[i];
        }
    }

    /// @return The first slot that `zone` has to settle.
    function firstSlotOf(uint32 zone) external view returns (uint32) {
        if (_seats[zone].length == 0) revert UnknownZone(zone);
        return _seats[zone][0].firstSlot();
    }

    function _useKey(address gateway) private {
        if (gateway == address(0)) revert ZeroAddress();
        if (keyUsed[gateway]) revert KeyAlreadyUsed(gateway);
        keyUsed[gateway] = true;
    }

    function _setGateway(uint32 home, address gateway) private {
        (,, Seat seat) = seatOf(home);
        _setSeat(Seats.pack(gateway, home, seat.firstSlot(), seat.share()));
        emit GatewayChanged(home, gateway);
    }

    function _setSeat(Seat seat) private {
        Home memory found = _homes[seat.home()];
        _seats[found.zone][found.seat] = seat;
        delete _copies[found.zone];
    }

    function _countAt(Seat[] storage seats, uint32 slot) private view returns (uint256 count) {
        count = seats.length;
        while (count > 0 && seats[count - 1].firstSlot() > slot) --count;
    }
}
