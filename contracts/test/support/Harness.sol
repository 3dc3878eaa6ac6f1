// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {MessageHashUtils} from "@openzeppelin/contracts/utils/cryptography/MessageHashUtils.sol";
import {Change, Entry} from "../../src/Entry.sol";
import {Readings} from "../../src/Readings.sol";
import {Settlement} from "../../src/Settlement.sol";
import {Metered, Order, Position, Signature, Tariff} from "../../src/Types.sol";
import {Carbon} from "../../src/addons/Carbon.sol";
import {Trader} from "../../src/addons/Trader.sol";
import {CallAuction} from "../../src/mechanisms/CallAuction.sol";
import {Community} from "./Community.sol";
import {Vm, vm} from "./Vm.sol";

/// @dev What gateways and an aggregator do: sign, follow the events, and send.
abstract contract Harness is Community {
    /// @dev The data of the latest event of each kind about a zone and a slot, or about a carbon period.
    mapping(bytes32 topics => bytes) private latest;

    Position[] internal none;
    Readings.Reading[] internal nobody;

    function setUp() public virtual {
        deploy(plain());
    }

    function sign(uint256 key, address verifier, bytes32 structHash) internal view returns (Signature memory s) {
        bytes32 kind = keccak256("EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)");
        bytes32 domain = keccak256(abi.encode(kind, keccak256("Peerwatt"), keccak256("1"), block.chainid, verifier));
        (s.r, s.vs) = vm.signCompact(key, MessageHashUtils.toTypedDataHash(domain, structHash));
    }

    /// @dev A day with one order, in its first slot.
    function orders(uint32 home, uint256 key, uint32 day, int24 energyWh, int32 price)
        internal
        view
        returns (CallAuction.DayOrders[] memory)
    {
        return signedDay(home, key, day, abi.encodePacked(energyWh, price, new bytes(47 * 7)));
    }

    function signedDay(uint32 home, uint256 key, uint32 day, bytes memory packed)
        internal
        view
        returns (CallAuction.DayOrders[] memory batch)
    {
        bytes32 kind = keccak256("DayOrders(uint32 home,uint32 firstSlot,uint16 elasticity,bytes orders)");
        bytes32 hash = keccak256(abi.encode(kind, home, day, 400, keccak256(packed)));
        batch = new CallAuction.DayOrders[](1);
        batch[0] = CallAuction.DayOrders(home, 400, packed, sign(key, address(auction), hash));
    }

    /// @return The order as the book holds it.
    function order(uint32 home, int24 energyWh, int32 price) internal returns (Order) {
        auction.submit(zoneOf(home), DAY, orders(home, home, DAY, energyWh, price));
        return booked(home, DAY, energyWh, price);
    }

    /// @dev The same order in every slot of the day.
    function orderAllDay(uint32 home, int24 energyWh, int32 price)
        internal
        view
        returns (CallAuction.DayOrders[] memory)
    {
        bytes memory packed;
        for (uint256 i; i < 48; ++i) {
            packed = abi.encodePacked(packed, energyWh, price);
        }
        return signedDay(home, home, DAY, packed);
    }

    function booked(uint32 home, uint32 slot, int256 energyWh, int256 price) internal view returns (Order) {
        uint256 head = (uint256(incentives.tierOf(home)) << 88) | (400 << 72) | (seatOf(home) << 56);
        return Order.wrap(head).revised(energyWh, price).withinTariff(tariffAt(slot));
    }

    function reading(uint32 home, uint256 key, uint32 slot, int24 energyWh)
        internal
        view
        returns (Readings.Reading memory)
    {
        bytes32 kind = keccak256("Reading(uint32 home,uint32 slot,int24 energyWh,uint8 quality)");
        return Readings.Reading(
            Metered.wrap((seatOf(home) << 32) | (uint256(uint24(energyWh)) << 8)),
            sign(key, address(settlement), keccak256(abi.encode(kind, home, slot, energyWh, 0)))
        );
    }

    /// @dev Those of the first `count` homes.
    function readings(uint32 slot, int24[3] memory energyWh, uint32 count)
        internal
        view
        returns (Readings.Reading[] memory all)
    {
        all = new Readings.Reading[](count);
        for (uint32 i; i < count; ++i) {
            all[i] = reading(i + 1, i + 1, slot, energyWh[i]);
        }
    }

    /// @dev Home 1 offers two kWh in the day's first slot, home 2 bids for them, and the gate closes.
    function book() internal returns (Order[] memory accepted, uint256[] memory ranking) {
        accepted = new Order[](2);
        (accepted[0], accepted[1]) = (order(1, -2000, 100_000), order(2, 2000, 300_000));
        ranking = new uint256[](2);
        ranking[0] = 1;
        vm.warp(tariffs.gateOf(DAY));
    }

    function trade() internal returns (Position[] memory positions) {
        (Order[] memory accepted, uint256[] memory ranking) = book();
        positions = clear(accepted, ranking);
        endOf(DAY, 0);
    }

    function clear(Order[] memory accepted, uint256[] memory hints) internal returns (Position[] memory) {
        auction.clear(1, DAY, books(accepted, hints));
        return cleared(1, DAY);
    }

    function books(Order[] memory accepted, uint256[] memory hints)
        internal
        pure
        returns (CallAuction.ZoneBook[] memory all)
    {
        all = new CallAuction.ZoneBook[](1);
        all[0] = CallAuction.ZoneBook(accepted, hints);
    }

    /// @dev Settles the first zone's next slot when it ends, with nothing traded ahead.
    function meter(int24[3] memory energyWh) internal {
        uint32 slot = settlement.nextSlot(1);
        if (vm.getBlockTimestamp() < (uint256(slot) + 1) * 1800) endOf(slot, 0);
        settlement.settle(1, slot, none, readings(slot, energyWh, 3));
    }

    /// @dev Settles the first zone's slots before `end`, with no readings.
    function settleUntil(uint32 end) internal {
        endOf(end - 1, DEADLINE);
        for (uint32 slot = settlement.nextSlot(1); slot < end; ++slot) {
            settlement.settle(1, slot, none, nobody);
        }
    }

    function correct(uint32 home, uint32 slot, int24 energyWh) internal {
        settlement.correct(home, slot, energyWh, 0, reading(home, home, slot, energyWh).signature);
    }

    function reshare(uint32 zone, uint32 slot) internal {
        revisions.reshare(zone, slot, recorded(zone, slot));
    }

    function change(uint32 home, int256 billedWh, int256 energyWh) internal view returns (Change[] memory changes) {
        uint256 energies = (uint256(uint24(int24(billedWh))) << 24) | uint24(int24(energyWh));
        changes = new Change[](1);
        changes[0] = Change.wrap((seatOf(home) << 80) | (uint256(home) << 48) | energies);
    }

    /// @return job The operator's, sealed.
    function propose(uint32 slot, Change[] memory changes) internal returns (uint32 job) {
        job = amendments.open(zoneOf(changes[0].home()), "official readings");
        amendments.add(job, slot, changes);
        amendments.seal(job);
    }

    /// @dev An amendment that both keys want, from start to end.
    function amend(uint32 slot, Change[] memory changes) internal {
        uint32 job = propose(slot, changes);
        vm.prank(ARBITER);
        amendments.agree(job);
        skip(AMENDMENT_WAIT);
        amendments.carryOut(job, slot, recorded(zoneOf(changes[0].home()), slot), changes);
    }

    /// @dev Does nothing for a zone that has no residual.
    function pool(uint32 zone, uint32 slot) internal {
        bytes memory left = latestOf(Trader.ResidualLeft.selector, zone, slot);
        if (left.length == 0) return;
        (uint32[] memory homes, int256[] memory gridWh) = abi.decode(left, (uint32[], int256[]));
        bytes memory had = latestOf(Trader.ResidualPooled.selector, zone, slot);
        trader.pool(zone, slot, homes, gridWh, had.length == 0 ? new int256[](0) : abi.decode(had, (int256[])));
    }

    function closeAgainIfChanged(uint32 period) internal {
        try carbon.closeAgain(period, retired(period)) {}
        catch (bytes memory reason) {
            vm.assertTrue(bytes4(reason) == Carbon.NothingToCloseAgain.selector);
        }
    }

    function replaceGateway(uint32 home, address gateway) internal {
        vm.prank(member(home));
        registry.replaceGateway(home, gateway);
        registry.replaceGateway(home, gateway);
    }

    function withdraw(uint32 home, uint64 amount) internal {
        vm.prank(member(home));
        settlement.withdraw(home, amount);
    }

    function cleared(uint32 zone, uint32 slot) internal returns (Position[] memory) {
        bytes memory data = latestOf(CallAuction.Cleared.selector, zone, slot);
        return data.length == 0 ? new Position[](0) : abi.decode(data, (Position[]));
    }

    function recorded(uint32 zone, uint32 slot) internal returns (Entry[] memory) {
        return abi.decode(latestOf(Settlement.Recorded.selector, zone, slot), (Entry[]));
    }

    function retired(uint32 period) internal returns (bytes32[] memory) {
        return abi.decode(latestOf(Carbon.Retired.selector, period, 0), (bytes32[]));
    }

    /// @dev Takes in the events since it was last called.
    function follow() internal {
        Vm.Log[] memory logs = vm.getRecordedLogs();
        for (uint256 i; i < logs.length; ++i) {
            take(logs[i]);
        }
    }

    /// @dev Call it after a call that reverted, as forge keeps that call's events.
    function forgetEvents() internal {
        vm.getRecordedLogs();
    }

    function snapshot() internal returns (uint256) {
        follow();
        return vm.snapshotState();
    }

    function restore(uint256 state) internal {
        forgetEvents();
        vm.revertToState(state);
    }

    function take(Vm.Log memory log) internal virtual {
        bytes32[] memory topics = log.topics;
        if (topics.length < 2) return;
        latest[keccak256(abi.encode(topics[0], topics[1], topics.length > 2 ? topics[2] : bytes32(0)))] = log.data;
    }

    function latestOf(bytes32 kind, uint32 first, uint32 second) internal returns (bytes memory) {
        follow();
        return latest[keccak256(abi.encode(kind, first, second))];
    }

    function endOf(uint32 slot, uint256 later) internal {
        vm.warp((uint256(slot) + 1) * 1800 + later);
    }

    function skip(uint256 duration) internal {
        vm.warp(vm.getBlockTimestamp() + duration);
    }

    function zoneOf(uint32 home) internal view returns (uint32) {
        return registry.homeOf(home).zone;
    }

    function seatOf(uint32 home) internal view returns (uint256) {
        return registry.homeOf(home).seat;
    }

    function tariffAt(uint32 slot) internal view returns (Tariff memory tariff) {
        (tariff,) = tariffs.tariffAt(slot);
    }

    function balanceOf(uint32 home) internal view returns (int256 balance) {
        (balance,,) = settlement.accounts(home);
    }

    /// @dev What each of the first three homes has paid out of its 100.
    function assertPaid(int64[3] memory amounts) internal view {
        for (uint32 home = 1; home <= 3; ++home) {
            vm.assertEq(100e9 - balanceOf(home), amounts[home - 1], string.concat("home ", vm.toString(home)));
        }
        assertSolvent();
    }

    function assertSolvent() internal view {
        int256 owed = settlement.retailerBalance() + int256(uint256(settlement.escrow()));
        address[5] memory payees = [TREASURY, NETWORK, RETAILER, address(carbon), address(this)];
        for (uint256 i; i < payees.length; ++i) {
            owed += positive(settlement.funds(payees[i]));
        }
        for (uint32 home = 1; home <= registry.homeCount(); ++home) {
            owed += positive(balanceOf(home)) + positive(settlement.funds(member(home)));
        }
        int256 held = int256(token.balanceOf(address(settlement)) * 1e9 / 10 ** token.decimals());
        vm.assertEq(held, owed, "the tokens are not what is owed");
        vm.assertEq(settlement.tokensHeld(), token.balanceOf(address(settlement)));
    }

    function positive(int256 amount) internal pure returns (int256) {
        return amount > 0 ? amount : int256(0);
    }
}
