// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";
import {Order, Position, Signature, Tariff} from "../../src/Types.sol";
import {Bilateral} from "../../src/mechanisms/Bilateral.sol";
import {CallAuction} from "../../src/mechanisms/CallAuction.sol";
import {Lot} from "../../src/rules/Lots.sol";
import {Hints} from "../support/Hints.sol";
import {vm} from "../support/Vm.sol";
import {Street} from "./Street.sol";

/// @dev The day ahead, under any mechanism. A hostile role overrides the virtual functions.
abstract contract Trading is Street {
    struct SealedBid {
        uint32 home;
        uint24 quantity;
        int32 price;
    }

    bool internal lotsAreSealed;

    mapping(uint32 zone => mapping(uint32 slot => Order[])) internal accepted;
    Lot[] private opened;
    mapping(Lot lot => SealedBid) private sealedBids;

    /// @return energyWh Half of the forecasts are wrong, some even in their sign.
    /// @return price Within the tariff, and mostly such that bids and offers cross.
    function wish(uint32 home, uint32 slot) internal virtual returns (int256 energyWh, int256 price) {
        energyWh = homeSlots[home][slot].trueWh + (oneIn(2) ? int256(0) : between(-1500, 1500));
        Tariff memory tariff = tariffAt(slot);
        int256 keenest = energyWh > 0 ? tariff.retail : tariff.export;
        price = keenest + (int256(tariff.retail) - tariff.export) * between(0, 60) / (energyWh > 0 ? -100 : int256(100));
    }

    /// @return Whether the aggregator keeps something from the chain.
    function withholds() internal virtual returns (bool) {
        return false;
    }

    function placeOrders(uint32 home) internal {
        bytes memory packed;
        Order[] memory day = new Order[](END - DAY);
        for (uint32 slot = DAY; slot < END; ++slot) {
            (int256 energyWh, int256 price) = wish(home, slot);
            homeSlots[home][slot].askedWh = energyWh;
            packed = abi.encodePacked(packed, int24(energyWh), int32(price));
            day[slot - DAY] = booked(home, slot, energyWh, price);
        }
        packed = bytes.concat(packed, new bytes(48 * 7 - packed.length));
        bytes memory data = abi.encodeCall(auction.submit, (zoneOf(home), DAY, signedDay(home, home, DAY, packed)));
        if (withholds() || !attempt(STRANGER, address(auction), data)) return;
        for (uint32 slot = DAY; slot < END; ++slot) {
            if (day[slot - DAY].energyWh() != 0) accepted[zoneOf(home)][slot].push(day[slot - DAY]);
        }
    }

    /// @dev Member 1 clears the slots that its stake is drawn for, and member 5 the others unless it withholds them.
    function clearSlot(uint32 slot) internal {
        uint32 together = auction.linked() ? registry.zoneCount() : 1;
        for (uint32 zone = 1; zone <= registry.zoneCount(); zone += together) {
            CallAuction.ZoneBook[] memory all = new CallAuction.ZoneBook[](together);
            uint256 count;
            for (uint32 i; i < together; ++i) {
                Order[] memory orders_ = accepted[zone + i][slot];
                count += orders_.length;
                all[i].orders = orders_;
                if (orders_.length != 0) all[i].hints = Hints.find(auction.rule(), orders_, slot, tariffAt(slot));
            }
            if (count != 0) clearAs(zone, slot, all);
        }
    }

    function clearAs(uint32 zone, uint32 slot, CallAuction.ZoneBook[] memory all) internal virtual {
        address solver = terms.stake ? staking.chosen(zone, slot, tariffs.gateOf(DAY)) : member(5);
        if (solver != member(1) && withholds()) return;
        vm.prank(solver);
        auction.clear(zone, slot, all);
    }

    /// @dev Each home of the first zone acts once: it bids for the first lot that suits it, or opens its own.
    function tradeLots(uint32 slot) internal {
        uint256 first = opened.length;
        uint256 start = roll(HOMES);
        for (uint256 i; i < HOMES; ++i) {
            uint32 home = uint32((start + i) % HOMES + 1);
            (int256 energyWh, int256 price) = wish(home, slot);
            if (zoneOf(home) != 1 || energyWh == 0) continue;
            uint256 place = first;
            while (place < opened.length && opened[place].quantity() * energyWh > 0) ++place;
            if (place == opened.length) {
                openLot(lotOf(home, slot, ENDS, lotsAreSealed ? 1 : 0, int24(energyWh), int32(price)));
            } else {
                energyWh = bidFor(opened[place], home, energyWh, price);
            }
            homeSlots[home][slot].askedWh = energyWh;
        }
    }

    /// @dev Homes 4 and 5 trade allowance at any price, in or out of bounds.
    function tradeAllowance() internal {
        int32 price = int32(between(40_000, 110_000));
        Lot lot = lotOf(5, DAY, vm.getBlockTimestamp() + 60, 0x100, int24(between(-2000, 2000)), price);
        if (openLot(lot)) bidFor(lot, 4, -lot.quantity(), price);
        skip(60);
        closeLots();
    }

    function closeLots() internal {
        for (uint256 i; i < opened.length; ++i) {
            Lot lot = opened[i];
            SealedBid memory b = sealedBids[lot];
            if (b.home == 0 || withholds()) continue;
            attempt(
                STRANGER, address(bilateral), abi.encodeCall(bilateral.reveal, (lot, b.home, b.quantity, b.price, SALT))
            );
        }
        skip(10 minutes);
        for (uint256 i; i < opened.length; ++i) {
            if (!withholds()) closeLot(opened[i]);
        }
    }

    /// @dev What a stranger can do once it is too late to trade.
    function windUpLots() internal {
        for (uint256 i; i < opened.length; ++i) {
            closeLot(opened[i]);
            for (uint32 home = 1; home <= HOMES; ++home) {
                vm.prank(STRANGER);
                bilateral.withdraw(opened[i], home);
            }
        }
    }

    /// @return The slot's positions, once it is past its deadline. It lapses if nobody has cleared it.
    function outcome(uint32 zone, uint32 slot) internal returns (Position[] memory) {
        if (terms.bilateralOnly) return bilateral.positionsOf(zone, slot);
        if (accepted[zone][slot].length != 0 && cleared(zone, slot).length == 0) {
            vm.prank(STRANGER);
            auction.lapse(zone, slot, accepted[zone][slot]);
            ++reached.lapses;
        }
        return cleared(zone, slot);
    }

    function openLot(Lot lot) private returns (bool passed) {
        passed = signedMove(Bilateral.Move(Bilateral.Action.Open, lot.home(), lot, 0, 0));
        if (passed) opened.push(lot);
    }

    /// @return What the home has bid for, which for an open lot is all of it. A sealed lot takes one bid here.
    function bidFor(Lot lot, uint32 home, int256 energyWh, int256 price) private returns (int256) {
        if (!lot.isSealed()) {
            return
                signedMove(Bilateral.Move(Bilateral.Action.Bid, home, lot, int64(price), 0))
                    ? -lot.quantity()
                    : int256(0);
        }
        if (sealedBids[lot].home != 0) return 0;
        int256 quantity = SignedMath.min(magnitude(energyWh), magnitude(lot.quantity()));
        bytes32 commitment = keccak256(abi.encode(lot, home, quantity, price, SALT));
        if (!signedMove(Bilateral.Move(Bilateral.Action.Commit, home, lot, int64(between(0, 1e9)), commitment))) {
            return 0;
        }
        sealedBids[lot] = SealedBid(home, uint24(uint256(quantity)), int32(price));
        return energyWh > 0 ? quantity : -quantity;
    }

    function closeLot(Lot lot) private {
        (Bilateral.Status status,,,, uint16 reveals,,) = bilateral.auctionOf(lot);
        if (status != Bilateral.Status.Open) return;
        uint32[] memory ranking = homes(reveals == 0 ? 0 : sealedBids[lot].home, 0);
        vm.prank(STRANGER);
        bilateral.close(lot, ranking);
    }

    function signedMove(Bilateral.Move memory m) private returns (bool) {
        bytes32 kind = keccak256("Move(uint8 action,uint32 home,uint256 lot,int64 amount,bytes32 commitment)");
        Signature memory signature = sign(m.home, address(bilateral), keccak256(abi.encode(kind, m)));
        return attempt(STRANGER, address(bilateral), abi.encodeCall(bilateral.move, (m, signature)));
    }
}
