// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Ownable} from "@openzeppelin/contracts/access/Ownable.sol";
import {Multicall} from "@openzeppelin/contracts/utils/Multicall.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {ISettlementProgress} from "./ISettlementProgress.sol";
import {RosterCopy} from "./RosterCopy.sol";
import {Seat, Seats} from "./Seat.sol";
import {MemberKeys} from "./keys/MemberKeys.sol";

/// @title Who belongs to the community, in which zone and when, and which gateway signs for each home.
/// @notice The owner is the community's operator, who enrols homes. A home that does not exist could sell energy that
/// does not, so the exports of one that joins later are held until the arbiter vouches for it.
/// A home's number stands for one membership: whoever moves in next gets a new one, with an account of its own.
contract Registry is MemberKeys, Multicall {
    struct Home {
        address member;
        uint32 zone;
        uint16 seat;
    }

    struct Place {
        uint32 zone;
        uint16 seat;
    }

    /// @dev How large the community may grow, so that clearing and settling a slot always fit a block.
    struct Capacity {
        uint16 seatsInZone;
        uint32 zones;
        uint32 seats;
    }

    /// @dev A zone's seats as code, and the slots in which all of them take part.
    struct Copy {
        address code;
        uint32 fullFrom;
        uint32 fullUntil;
    }

    uint256 public constant MAX_SEATS = 512;
    /// @dev A pause ends by itself, and as long again must pass before the next, so that it cannot keep escrow.
    uint256 public constant PAUSE_SECONDS = 7 days;

    ISettlementProgress public immutable settlement;
    uint32 public immutable slotSeconds;
    /// @notice The most that a home can order or report in one slot, either way.
    int24 public immutable maxSlotWh;

    Capacity public capacity;
    /// @notice Zones and homes are numbered from 1.
    uint32 public zoneCount;
    uint32 public homeCount;
    uint32 public totalSeats;
    uint48 public pausedUntil;
    uint48 public nextPauseAt;
    /// @notice A key serves once, so that a revoked one cannot return and bring its old signatures with it.
    mapping(address gateway => bool) public keyUsed;
    mapping(uint32 home => bool) public awaitsVouching;
    mapping(uint32 zone => uint256) public homesAwaitingVouching;
    /// @notice How much of its arrears with the contracts before these a home may still bring along.
    mapping(uint32 home => uint256) public acceptedArrears;

    mapping(uint32 home => Place) private _places;
    mapping(uint32 zone => Seat[]) private _seats;
    mapping(uint32 zone => uint32) private _firstSlots;
    /// @dev The seats of memberships that have an end, which later homes can take.
    mapping(uint32 zone => uint16[]) private _ending;
    /// @dev Homes whose seat another has taken. Their gateways can still send late readings.
    mapping(uint32 home => Seat) private _formerSeats;
    /// @dev Empty when the seats have changed since the last copy.
    mapping(uint32 zone => Copy) private _copies;

    event ZoneAdded(uint32 indexed zone);
    event Enrolled(
        uint32 indexed home, uint32 indexed zone, uint16 seat, address member, address gateway, uint32 firstSlot
    );
    event AwaitsVouching(uint32 indexed home);
    event Vouched(uint32 indexed home);
    event ArrearsAccepted(uint32 indexed home, uint256 amount);
    event MembershipEnds(uint32 indexed home, uint32 endSlot);
    /// @dev `gateway` is zero for a revocation.
    event GatewayChanged(uint32 indexed home, address gateway);
    event ShareChanged(uint32 indexed home, uint16 share);
    event PausedUntil(uint256 time);

    error Paused(uint256 endsAt);
    error PausedRecently(uint256 endsAt);
    error BadSlotLength(uint32 slotSeconds);
    error BadEnergyLimit(int24 maxSlotWh);
    error UnknownZone(uint32 zone);
    error ZoneFull(uint32 zone);
    error CommunityFull();
    error KeyAlreadyUsed(address gateway);
    error StartsTooEarly(uint32 firstSlot, uint32 earliest);
    error SlotOutOfReach(uint32 slot);
    error EndsTooEarly(uint32 endSlot, uint32 earliest);
    error AlreadyEnding(uint32 home, uint32 endSlot);
    error ArrearsNotAccepted(uint32 home, uint256 amount);
    error NotMemberOrOperator(uint32 home, address caller);

    constructor(
        address operator,
        address arbiter_,
        ISettlementProgress settlement_,
        uint32 slotSeconds_,
        int24 maxSlotWh_,
        Capacity memory capacity_
    ) Ownable(operator) MemberKeys(arbiter_) {
        if (slotSeconds_ != 900 && slotSeconds_ != 1800 && slotSeconds_ != 3600) {
            revert BadSlotLength(slotSeconds_);
        }
        // The difference of two readings has to fit a statement line.
        if (maxSlotWh_ <= 0 || maxSlotWh_ > type(int24).max / 2) revert BadEnergyLimit(maxSlotWh_);
        if (capacity_.seatsInZone > MAX_SEATS) revert CommunityFull();
        (settlement, slotSeconds, maxSlotWh, capacity) = (settlement_, slotSeconds_, maxSlotWh_, capacity_);
    }

    function addZone() external onlyOwner returns (uint32 zone) {
        if (zoneCount == capacity.zones) revert CommunityFull();
        zone = ++zoneCount;
        emit ZoneAdded(zone);
    }

    /// @notice Admits a home from a future slot on. It takes a seat that has been freed, if there is one.
    /// @param member The key that alone can withdraw the home's money.
    function enrol(uint32 zone, address member, address gateway, uint32 firstSlot)
        external
        onlyOwner
        returns (uint32 home)
    {
        if (zone == 0 || zone > zoneCount) revert UnknownZone(zone);
        uint32 earliest = uint32(Math.max(_nextSlotToBegin(), _firstSlots[zone]));
        if (firstSlot < earliest) revert StartsTooEarly(firstSlot, earliest);
        if (firstSlot >= Seats.NO_END) revert SlotOutOfReach(firstSlot);

        if (_firstSlots[zone] == 0) _firstSlots[zone] = firstSlot;
        home = ++homeCount;
        _useKey(gateway);
        _setMember(home, member);
        uint16 index = _takeSeat(zone);
        _places[home] = Place(zone, index);
        _seats[zone][index] = Seats.pack(home, firstSlot, Seats.NO_END, 1, gateway);
        delete _copies[zone];
        emit Enrolled(home, zone, index, member, gateway, firstSlot);
        if (arbiter == address(0) || isFounding()) return home;
        awaitsVouching[home] = true;
        ++homesAwaitingVouching[zone];
        emit AwaitsVouching(home);
    }

    /// @notice The arbiter says that a home which joined later is real, and that its gateway sits at its meter.
    function vouch(uint32 home) external {
        if (msg.sender != arbiter) revert NotArbiter(msg.sender);
        if (!awaitsVouching[home]) return;
        delete awaitsVouching[home];
        --homesAwaitingVouching[_places[home].zone];
        emit Vouched(home);
    }

    /// @notice A home's member, or the arbiter, lets arrears of up to `amount` move here from the contracts before
    /// these. Those may have let their operator invent any.
    function acceptArrears(uint32 home, uint256 amount) external {
        if (msg.sender != arbiter && msg.sender != memberOf(home)) revert NotAParty(msg.sender);
        acceptedArrears[home] = amount;
        emit ArrearsAccepted(home, amount);
    }

    /// @notice Reverts unless these arrears are accepted. A `supplier` that is the arbiter accepts them by moving them.
    function useAcceptedArrears(uint32 home, address supplier, uint256 amount) external {
        if (msg.sender != address(settlement)) revert NotAParty(msg.sender);
        if (supplier == arbiter) return;
        if (amount > acceptedArrears[home]) revert ArrearsNotAccepted(home, amount);
        acceptedArrears[home] -= amount;
    }

    /// @notice Ends a membership before `endSlot`. The member keeps its account, and the seat is free once all its
    /// slots are settled. A member can say so once; the operator and the arbiter can also bring it forward.
    /// @dev Only a day with a tariff takes orders, so none lies beyond the end.
    function endMembership(uint32 home, uint32 endSlot) external {
        (uint32 zone, uint16 index, Seat seat) = seatOf(home);
        bool isOfficer = msg.sender == owner() || msg.sender == arbiter;
        if (!isOfficer && msg.sender != memberOf(home)) revert NotMemberOrOperator(home, msg.sender);
        bool isEnding = seat.endSlot() != Seats.NO_END;
        if (isEnding && (!isOfficer || endSlot >= seat.endSlot())) revert AlreadyEnding(home, seat.endSlot());
        uint32 earliest = uint32(Math.max(_nextSlotToBegin(), settlement.tariffs().publishedUntil()));
        if (endSlot < earliest) revert EndsTooEarly(endSlot, earliest);
        if (endSlot >= Seats.NO_END) revert SlotOutOfReach(endSlot);

        if (!isEnding) _ending[zone].push(index);
        _setSeat(seat.withEndSlot(endSlot));
        emit MembershipEnds(home, endSlot);
    }

    /// @notice Gives a home a new gateway, once two of its member, the operator and the arbiter have named the same.
    /// A gateway runs up its home's bill, so no one of them may choose it alone. Whatever the old one signed and is not
    /// yet on chain is void.
    function replaceGateway(uint32 home, address gateway) external {
        if (gateway == address(0)) revert ZeroAddress();
        if (keyUsed[gateway]) revert KeyAlreadyUsed(gateway);
        if (!_agreed(keccak256(abi.encode("gateway", home, gateway)), home, [memberOf(home), owner(), arbiter])) {
            return;
        }
        _useKey(gateway);
        _setGateway(home, gateway);
    }

    /// @notice Leaves a home without a gateway. It keeps its money, and its zone stops waiting for its readings.
    /// Its member, the operator or the arbiter may. Doing so again changes nothing, and costs the zone nothing.
    function revokeGateway(uint32 home) external {
        if (msg.sender != owner() && msg.sender != arbiter && msg.sender != memberOf(home)) {
            revert NotMemberOrOperator(home, msg.sender);
        }
        (,, Seat seat) = seatOf(home);
        if (seat.gateway() != address(0)) _setGateway(home, address(0));
    }

    /// @notice Sets a home's static key, for every slot that is not yet settled. It starts at 1.
    function setShare(uint32 home, uint16 share) external onlyOwner {
        (,, Seat seat) = seatOf(home);
        _setSeat(seat.withShare(share));
        emit ShareChanged(home, share);
    }

    /// @notice Stops new orders and settlement, for an emergency. Readings and withdrawals go on.
    function pause() external onlyOwner {
        if (block.timestamp < nextPauseAt) revert PausedRecently(nextPauseAt);
        pausedUntil = uint48(block.timestamp + PAUSE_SECONDS);
        nextPauseAt = uint48(block.timestamp + 2 * PAUSE_SECONDS);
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
        if (_copies[zone].code == address(0)) _copies[zone] = _copyOf(_seats[zone]);
        Copy memory copy = _copies[zone];
        address code = copy.code;
        seats = new Seat[](_seats[zone].length);
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            extcodecopy(code, add(seats, 32), 1, mul(mload(seats), 32))
        }
        if (slot < copy.fullFrom || slot >= copy.fullUntil) _vacateAbsent(seats, slot);
    }

    /// @return seats By seat, the homes of `zone` that take part in `slot`, up to the last. The other seats are vacant.
    /// @dev For a slot that is not yet settled, as a seat may have changed hands since.
    function roster(uint32 zone, uint32 slot) external view returns (Seat[] memory seats) {
        seats = _seats[zone];
        _vacateAbsent(seats, slot);
    }

    function requireNotPaused() external view {
        if (block.timestamp < pausedUntil) revert Paused(pausedUntil);
    }

    function seatCount(uint32 zone) external view returns (uint256) {
        return _seats[zone].length;
    }

    /// @return firstSlot The first slot that `zone` has to settle.
    function firstSlotOf(uint32 zone) external view returns (uint32 firstSlot) {
        firstSlot = _firstSlots[zone];
        if (firstSlot == 0) revert UnknownZone(zone);
    }

    function homeOf(uint32 home) external view returns (Home memory) {
        return Home(memberOf(home), _places[home].zone, _places[home].seat);
    }

    /// @notice Whether the community is still being set up: it has no money and no tariff. What the operator does alone
    /// then is there to see before anyone pays in.
    function isFounding() public view returns (bool) {
        return settlement.tokensHeld() == 0 && settlement.tariffs().openingSlot() == 0;
    }

    /// @notice Where a home sits, or sat if it has left.
    function seatOf(uint32 home) public view returns (uint32 zone, uint16 index, Seat seat) {
        (zone, index) = (_places[home].zone, _places[home].seat);
        if (zone == 0) revert UnknownHome(home);
        seat = _seats[zone][index];
        if (seat.home() != home) seat = _formerSeats[home];
    }

    /// @return index A seat whose last home has nothing left to settle, or else a new one.
    function _takeSeat(uint32 zone) private returns (uint16 index) {
        Seat[] storage seats = _seats[zone];
        uint16[] storage ending = _ending[zone];
        uint32 settledUntil = ending.length == 0 ? 0 : settlement.nextSlot(zone);
        for (uint256 i; i < ending.length; ++i) {
            index = ending[i];
            Seat leaver = seats[index];
            if (leaver.endSlot() > settledUntil) continue;
            _formerSeats[leaver.home()] = leaver;
            ending[i] = ending[ending.length - 1];
            ending.pop();
            return index;
        }
        index = uint16(seats.length);
        if (index == capacity.seatsInZone) revert ZoneFull(zone);
        if (++totalSeats > capacity.seats) revert CommunityFull();
        seats.push();
    }

    function _copyOf(Seat[] memory seats) private returns (Copy memory copy) {
        copy = Copy(address(new RosterCopy(seats)), 0, Seats.NO_END);
        for (uint256 i; i < seats.length; ++i) {
            copy.fullFrom = uint32(Math.max(copy.fullFrom, seats[i].firstSlot()));
            copy.fullUntil = uint32(Math.min(copy.fullUntil, seats[i].endSlot()));
        }
    }

    function _useKey(address gateway) private {
        if (gateway == address(0)) revert ZeroAddress();
        if (keyUsed[gateway]) revert KeyAlreadyUsed(gateway);
        keyUsed[gateway] = true;
    }

    function _setGateway(uint32 home, address gateway) private {
        (,, Seat seat) = seatOf(home);
        _setSeat(seat.withGateway(gateway));
        emit GatewayChanged(home, gateway);
    }

    function _setSeat(Seat seat) private {
        Place memory place = _places[seat.home()];
        if (_seats[place.zone][place.seat].home() == seat.home()) {
            _seats[place.zone][place.seat] = seat;
            delete _copies[place.zone];
        } else {
            _formerSeats[seat.home()] = seat;
        }
    }

    function _nextSlotToBegin() private view returns (uint256) {
        return block.timestamp / slotSeconds + 1;
    }

    /// @dev Also cuts off the vacant seats at the end.
    function _vacateAbsent(Seat[] memory seats, uint32 slot) private pure {
        uint256 length;
        // At most 512 seats.
        unchecked {
            for (uint256 i; i < seats.length; ++i) {
                if (seats[i].takesPartIn(slot)) length = i + 1;
                else seats[i] = Seat.wrap(0);
            }
        }
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            mstore(seats, length)
        }
    }
}
