// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {MessageHashUtils} from "@openzeppelin/contracts/utils/cryptography/MessageHashUtils.sol";
import {CallAuction} from "../src/mechanisms/CallAuction.sol";
import {Registry} from "../src/Registry.sol";
import {Settlement} from "../src/Settlement.sol";
import {Tariffs} from "../src/Tariffs.sol";
import {TrialToken} from "../src/TrialToken.sol";
import {Metered, Order, Position, Signature, Tariff} from "../src/Types.sol";
import {Carbon} from "../src/addons/Carbon.sol";
import {Credit} from "../src/addons/Credit.sol";
import {Incentives} from "../src/addons/Incentives.sol";
import {Staking} from "../src/addons/Staking.sol";
import {Trader} from "../src/addons/Trader.sol";
import {Bilateral} from "../src/mechanisms/Bilateral.sol";
import {IMechanism} from "../src/mechanisms/IMechanism.sol";
import {Readings} from "../src/Readings.sol";
import {Adjustment} from "../src/rules/Adjustment.sol";

/// @dev The few of forge's cheat codes that these tests use.
interface Vm {
    struct Log {
        bytes32[] topics;
        bytes data;
        address emitter;
    }

    function addr(uint256 key) external pure returns (address);
    function assertEq(int256 left, int256 right) external pure;
    function assertEq(uint256 left, uint256 right) external pure;
    function assertEq(address left, address right) external pure;
    function computeCreateAddress(address deployer, uint256 nonce) external pure returns (address);
    function expectPartialRevert(bytes4 selector) external;
    function getBlockTimestamp() external view returns (uint256);
    function getCode(string calldata artifact) external view returns (bytes memory);
    function getNonce(address account) external view returns (uint64);
    function getRecordedLogs() external returns (Log[] memory);
    function mockCall(address callee, bytes calldata data, bytes calldata returned) external;
    function prank(address sender) external;
    function recordLogs() external;
    function signCompact(uint256 key, bytes32 digest) external pure returns (bytes32 r, bytes32 vs);
    function warp(uint256 timestamp) external;
}

/// @dev Three homes in one zone, with 100 each, before the gate of a day at 0.30 and 0.10. Home n has key n.
abstract contract Harness {
    Vm internal constant vm = Vm(address(uint160(uint256(keccak256("hevm cheat code")))));
    uint32 internal constant DAY = 986_784;
    uint32 internal constant DEADLINE = 6 hours;
    address internal constant RETAILER = address(0xBEEF);
    address internal constant TREASURY = address(0xCAFE);
    address internal constant NETWORK = address(0xF00D);

    TrialToken internal token;
    Registry internal registry;
    Tariffs internal tariffs;
    Settlement internal settlement;
    CallAuction internal auction;
    Bilateral internal bilateral;
    Incentives internal incentives;
    Trader internal trader;
    Carbon internal carbon;
    Credit internal credit;
    Staking internal staking;

    /// @dev What a test's community has beyond the plain auction. `rule` names a clearing contract.
    struct Options {
        string rule;
        bytes ruleArguments;
        bool bilateralOnly;
        bool noOrders;
        bool incentives;
        bool zones;
        bool carbon;
        bool stake;
        Adjustment.Terms adjustment;
        address predecessor;
    }

    function setUp() public virtual {
        deploy(plain());
    }

    function plain() internal pure returns (Options memory options) {
        options.adjustment.rule = Adjustment.Rule.Pooled;
    }

    /// @dev With `zones`, home 3 is in a zone of its own.
    function deploy(Options memory o) internal {
        if (o.predecessor == address(0)) {
            vm.warp(uint256(DAY) * 1800 - 12 hours);
            token = TrialToken(create("TrialToken", abi.encode(this)));
            registry = Registry(create("Registry", abi.encode(this, 1800, 50_000)));
            registry.addZone();
            if (o.zones) registry.addZone();
            for (uint32 home = 1; home <= 3; ++home) {
                registry.enrol(o.zones && home == 3 ? 2 : 1, member(home), vm.addr(home), DAY);
            }
        }
        tariffs = Tariffs(create("Tariffs", abi.encode(this, 1800, 1 hours)));
        address rule = bytes(o.rule).length == 0 ? address(0) : create(o.rule, o.ruleArguments);
        if (o.stake) {
            credit = Credit(create("Credit", abi.encode(registry, upcoming(1))));
            credit.admit(NETWORK);
            Staking.Terms memory terms = Staking.Terms(15 minutes, 7 days, 100, 1000, 10e9);
            staking = Staking(create("Staking", abi.encode(credit, upcoming(6), NETWORK, terms)));
        }
        createSettlement(o);
        if (!o.bilateralOnly && !o.noOrders) {
            auction = CallAuction(create("CallAuction", abi.encode(settlement, rule, staking, o.zones)));
        }
        token.approve(address(settlement), type(uint256).max);
        settlement.fund(address(0), 1000e9);
        if (o.predecessor != address(0)) return;
        for (uint32 home = 1; home <= 3; ++home) {
            settlement.deposit(home, 100e9);
        }
        tariffs.publish(DAY, flat(48, 300_000, 100_000));
    }

    /// @dev Every add-on is created, so that addresses do not move, but only the chosen ones are named.
    function createSettlement(Options memory o) private {
        Settlement.Parts memory parts;
        (parts.token, parts.registry, parts.tariffs) = (token, registry, tariffs);
        (parts.retailer, parts.treasury, parts.predecessor) = (RETAILER, TREASURY, o.predecessor);
        if (!o.noOrders) parts.mechanism = IMechanism(upcoming(o.bilateralOnly ? 4 : 5));
        if (o.incentives) parts.incentives = Incentives(upcoming(1));
        if (o.zones) parts.trader = Trader(upcoming(2));
        if (o.carbon) parts.carbon = Carbon(upcoming(3));
        parts.bilateral = upcoming(4);
        settlement = Settlement(create("Settlement", abi.encode(parts, o.adjustment, DEADLINE)));
        incentives = Incentives(create("Incentives", abi.encode(settlement, 200)));
        trader = Trader(create("Trader", abi.encode(settlement, NETWORK, 10_000, 20_000, true)));
        carbon = Carbon(create("Carbon", abi.encode(settlement, Carbon.Terms(DAY, 2, 1000, 50_000, 100_000, 10_000))));
        bilateral = Bilateral(create("Bilateral", abi.encode(settlement)));
    }

    function upcoming(uint64 later) private view returns (address) {
        return vm.computeCreateAddress(address(this), vm.getNonce(address(this)) + later);
    }

    /// @dev From the artifact, since `new` would compile every contract into every test again.
    function create(string memory name, bytes memory arguments) internal returns (address created) {
        created = tryCreate(name, arguments);
        require(created != address(0), name);
    }

    function refusedAtCreation(string memory name, bytes memory arguments) internal {
        vm.assertEq(tryCreate(name, arguments), address(0));
    }

    function tryCreate(string memory name, bytes memory arguments) private returns (address created) {
        bytes memory code = bytes.concat(vm.getCode(string.concat(name, ".sol:", name)), arguments);
        assembly ("memory-safe") {
            created := create(0, add(code, 32), mload(code))
        }
    }

    function member(uint32 home) internal pure returns (address) {
        return address(uint160(0x1000 + home));
    }

    function flat(uint256 slots, int32 retail, int32 export) internal pure returns (Tariff[] memory day) {
        day = new Tariff[](slots);
        for (uint256 i; i < slots; ++i) {
            day[i] = Tariff(retail, export);
        }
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
        returns (CallAuction.DayOrders[] memory batch)
    {
        bytes memory packed = abi.encodePacked(energyWh, price, new bytes(47 * 7));
        bytes32 kind = keccak256("DayOrders(uint32 home,uint32 firstSlot,uint16 elasticity,bytes orders)");
        batch = new CallAuction.DayOrders[](1);
        batch[0] = CallAuction.DayOrders(
            home,
            400,
            packed,
            sign(key, address(auction), keccak256(abi.encode(kind, home, day, 400, keccak256(packed))))
        );
    }

    function order(uint32 home, int24 energyWh, int32 price) internal returns (Order) {
        (uint32 zone, uint16 seat,) = registry.seatOf(home);
        auction.submit(zone, DAY, orders(home, home, DAY, energyWh, price));
        return Order.wrap((400 << 72) | (uint256(seat) << 56) | (uint256(uint24(energyWh)) << 32) | uint32(price));
    }

    function reading(uint32 home, uint256 key, uint32 slot, int24 energyWh)
        internal
        view
        returns (Readings.Reading memory)
    {
        bytes32 kind = keccak256("Reading(uint32 home,uint32 slot,int24 energyWh,uint8 quality)");
        (, uint16 seat,) = registry.seatOf(home);
        return Readings.Reading(
            Metered.wrap((uint256(seat) << 32) | (uint256(uint24(energyWh)) << 8)),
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
        vm.recordLogs();
        auction.clear(1, DAY, books(accepted, hints));
        return cleared(1);
    }

    function books(Order[] memory accepted, uint256[] memory hints)
        internal
        pure
        returns (CallAuction.ZoneBook[] memory all)
    {
        all = new CallAuction.ZoneBook[](1);
        all[0] = CallAuction.ZoneBook(accepted, hints);
    }

    /// @dev A zone's positions, from the logs since `recordLogs`.
    function cleared(uint32 zone) internal returns (Position[] memory positions) {
        Vm.Log[] memory logs = vm.getRecordedLogs();
        for (uint256 i; i < logs.length; ++i) {
            if (logs[i].topics[0] == CallAuction.Cleared.selector && uint256(logs[i].topics[1]) == zone) {
                positions = abi.decode(logs[i].data, (Position[]));
            }
        }
    }

    function endOf(uint32 slot, uint256 later) internal {
        vm.warp((uint256(slot) + 1) * 1800 + later);
    }

    function balanceOf(uint32 home) internal view returns (int256 balance) {
        (balance,,) = settlement.accounts(home);
    }

    function assertSolvent() internal view {
        int256 owed = int256(uint256(settlement.retailerBalance() + settlement.escrow()));
        address[7] memory payees = [TREASURY, NETWORK, address(carbon), member(1), member(2), member(3), address(this)];
        for (uint256 i; i < payees.length; ++i) {
            owed += int256(settlement.funds(payees[i]));
        }
        for (uint32 home = 1; home <= registry.homeCount(); ++home) {
            if (balanceOf(home) > 0) owed += balanceOf(home);
        }
        vm.assertEq(token.balanceOf(address(settlement)), uint256(owed) * 1e9);
    }
}
