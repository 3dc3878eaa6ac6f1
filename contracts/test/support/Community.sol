// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Amendments} from "../../src/Amendments.sol";
import {Billing} from "../../src/Billing.sol";
import {Registry} from "../../src/Registry.sol";
import {Revisions} from "../../src/Revisions.sol";
import {Settlement} from "../../src/Settlement.sol";
import {SpendingCaps} from "../../src/SpendingCaps.sol";
import {Tariffs} from "../../src/Tariffs.sol";
import {TrialToken} from "../../src/TrialToken.sol";
import {Tariff} from "../../src/Types.sol";
import {Carbon} from "../../src/addons/Carbon.sol";
import {Credit} from "../../src/addons/Credit.sol";
import {Incentives} from "../../src/addons/Incentives.sol";
import {Staking} from "../../src/addons/Staking.sol";
import {Trader} from "../../src/addons/Trader.sol";
import {Bilateral} from "../../src/mechanisms/Bilateral.sol";
import {CallAuction} from "../../src/mechanisms/CallAuction.sol";
import {IMechanism} from "../../src/mechanisms/IMechanism.sol";
import {Adjustment} from "../../src/rules/Adjustment.sol";
import {vm} from "./Vm.sol";

/// @dev Three homes in one zone, with 100 each and a float of 1,000, before the gate of a day at 0.30 and 0.10.
/// Home n has key n. The test itself is the operator and holds the tariff key.
abstract contract Community {
    /// @dev What a test's community has beyond the plain auction. `rule` names a clearing contract. With `zones`,
    /// home 3 is in a zone of its own. With a `predecessor`, the market opens at `CLOSING` and no home has money yet.
    struct Options {
        string rule;
        bytes ruleArguments;
        bool bilateralOnly;
        bool noOrders;
        Adjustment.Terms pool;
        bool delivered;
        bool sharedOnly;
        bool incentives;
        bool zones;
        bool carbon;
        bool stake;
        uint32 payoutSeconds;
        address predecessor;
    }

    uint32 internal constant DAY = 986_784;
    /// @dev Inside a carbon period.
    uint32 internal constant CLOSING = DAY + 15 * 48 + 1;
    uint32 internal constant DEADLINE = 6 hours;
    uint32 internal constant AMENDMENT_WAIT = 7 days;
    uint32 internal constant AMENDMENT_CAP_WH = 20_000;
    uint32 internal constant MAX_PRICE = 2_000_000;
    uint64 internal constant CREDIT_LIMIT = 1e9;
    uint16 internal constant SERVICE_FEE = 200;
    uint32 internal constant ZONE_FEE = 10_000;
    uint32 internal constant BETWEEN_ZONES_FEE = 20_000;
    uint32 internal constant ALLOWANCE_PRICE = 50_000;
    uint32 internal constant BUYOUT_PRICE = 100_000;
    address internal constant ARBITER = address(0xA4B1);
    address internal constant RETAILER = address(0xBEEF);
    address internal constant TREASURY = address(0xCAFE);
    address internal constant NETWORK = address(0xF00D);
    address internal constant STRANGER = address(0xABC);

    TrialToken internal token;
    Registry internal registry;
    Tariffs internal tariffs;
    Billing internal billing;
    Settlement internal settlement;
    SpendingCaps internal caps;
    Revisions internal revisions;
    Amendments internal amendments;
    CallAuction internal auction;
    Bilateral internal bilateral;
    Incentives internal incentives;
    Trader internal trader;
    Carbon internal carbon;
    Credit internal credit;
    Staking internal staking;

    /// @return options The `pooled` adjustment.
    function plain() internal pure returns (Options memory options) {
        options.pool.sharing = Adjustment.Sharing.ProRata;
    }

    function delivered() internal pure returns (Options memory options) {
        options = plain();
        options.delivered = true;
    }

    function deploy(Options memory o) internal {
        vm.recordLogs();
        bool isNew = o.predecessor == address(0);
        if (isNew) {
            vm.warp(uint256(DAY) * 1800 - 12 hours);
            token = TrialToken(create("TrialToken", abi.encode(this)));
        }
        uint32 firstSlot = isNew ? DAY : CLOSING;
        createContracts(o, firstSlot);
        registry.addZone();
        if (o.zones) registry.addZone();
        // Before any money comes, so that the founding homes need no vouching.
        for (uint32 home = 1; home <= 3; ++home) {
            registry.enrol(o.zones && home == 3 ? 2 : 1, member(home), vm.addr(home), firstSlot);
        }
        token.approve(address(settlement), type(uint256).max);
        if (!o.sharedOnly) settlement.fund(address(0), 1000e9);
        for (uint32 home = 1; home <= 3 && isNew; ++home) {
            settlement.deposit(home, 100e9);
        }
        if (isNew) tariffs.publish(DAY, firstDay());
    }

    function firstDay() internal virtual returns (Tariff[] memory) {
        return flat(48, 300_000, 100_000);
    }

    /// @dev Adds a home with 100 to the first zone.
    function enrol(uint32 firstSlot) internal returns (uint32 home) {
        home = registry.homeCount() + 1;
        registry.enrol(1, member(home), vm.addr(home), firstSlot);
        vm.prank(ARBITER);
        registry.vouch(home);
        settlement.deposit(home, 100e9);
    }

    function setGenerator(uint32 home, uint32 intensity, uint32 baselineWh) internal {
        carbon.setGenerator(home, intensity, baselineWh);
        vm.prank(ARBITER);
        carbon.setGenerator(home, intensity, baselineWh);
    }

    /// @dev From the artifact, since `new` would compile every contract into every test again.
    function create(string memory name, bytes memory arguments) internal returns (address created) {
        created = tryCreate(name, arguments);
        require(created != address(0), name);
    }

    function refusedAtCreation(string memory name, bytes memory arguments, bytes4 reason) internal {
        require(tryCreate(name, arguments) == address(0), name);
        bytes4 given;
        assembly {
            returndatacopy(0, 0, 4)
            given := and(mload(0), shl(224, 0xffffffff))
        }
        vm.assertEq(uint256(uint32(given)), uint32(reason));
    }

    function upcoming(uint64 later) internal view returns (address) {
        return vm.computeCreateAddress(address(this), vm.getNonce(address(this)) + later);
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

    /// @dev Every add-on is created, so that addresses do not move, but only the chosen ones are named.
    function createContracts(Options memory o, uint32 firstSlot) private {
        address rule = bytes(o.rule).length == 0 ? address(0) : create(o.rule, o.ruleArguments);
        tariffs = Tariffs(create("Tariffs", abi.encode(this, 1800, 1 hours, firstSlot, MAX_PRICE)));
        billing = Billing(create("Billing", abi.encode(billingTerms(o))));
        Registry.Capacity memory capacity = Registry.Capacity(512, 3, 514);
        registry = Registry(create("Registry", abi.encode(this, ARBITER, upcoming(3), 1800, 50_000, capacity)));
        credit = Credit(create("Credit", abi.encode(registry, upcoming(1))));
        credit.admit(NETWORK);
        Staking.Terms memory stakeTerms = Staking.Terms(15 minutes, 7 days, 100, 1000, 10e9);
        staking = Staking(create("Staking", abi.encode(credit, upcoming(9), NETWORK, stakeTerms)));

        settlement = Settlement(create("Settlement", abi.encode(partsOf(o), DEADLINE, o.payoutSeconds, CREDIT_LIMIT)));
        caps = SpendingCaps(create("SpendingCaps", abi.encode(settlement)));
        revisions = Revisions(create("Revisions", abi.encode(settlement)));
        amendments = Amendments(create("Amendments", abi.encode(settlement, AMENDMENT_WAIT, AMENDMENT_CAP_WH)));
        incentives = Incentives(create("Incentives", abi.encode(settlement)));
        trader = Trader(create("Trader", abi.encode(settlement)));
        Carbon.Terms memory carbonTerms = Carbon.Terms(firstSlot, 2, 1000, ALLOWANCE_PRICE, BUYOUT_PRICE, 10_000);
        carbon = Carbon(create("Carbon", abi.encode(settlement, carbonTerms, 3)));
        bilateral = Bilateral(create("Bilateral", abi.encode(settlement)));
        if (!o.bilateralOnly && !o.noOrders) {
            auction = CallAuction(create("CallAuction", abi.encode(settlement, rule, o.zones && !o.delivered)));
        }
    }

    function billingTerms(Options memory o) private pure returns (Billing.Terms memory terms) {
        (terms.pool, terms.delivered, terms.sharedOnly) = (o.pool, o.delivered, o.sharedOnly);
        if (o.incentives) (terms.incentives, terms.serviceFee) = (true, SERVICE_FEE);
        if (o.zones) (terms.network, terms.zoneFee, terms.betweenZonesFee) = (true, ZONE_FEE, BETWEEN_ZONES_FEE);
    }

    /// @dev For a settlement that is created next.
    function partsOf(Options memory o) internal view returns (Settlement.Parts memory parts) {
        (parts.token, parts.registry, parts.tariffs, parts.billing) = (token, registry, tariffs, billing);
        (parts.treasury, parts.networkOperator, parts.predecessor) = (TREASURY, NETWORK, o.predecessor);
        (parts.caps, parts.revisions) = (SpendingCaps(upcoming(1)), Revisions(upcoming(2)));
        (parts.amendments, parts.bilateral) = (upcoming(3), upcoming(7));
        if (!o.sharedOnly) parts.retailer = RETAILER;
        if (!o.noOrders) parts.mechanism = IMechanism(upcoming(o.bilateralOnly ? 7 : 8));
        if (o.incentives) parts.incentives = Incentives(upcoming(4));
        if (o.zones) parts.trader = Trader(upcoming(5));
        if (o.carbon) parts.carbon = Carbon(upcoming(6));
        if (o.stake) parts.staking = staking;
    }

    function tryCreate(string memory name, bytes memory arguments) private returns (address created) {
        bytes memory code = bytes.concat(vm.getCode(string.concat(name, ".sol:", name)), arguments);
        assembly {
            created := create(0, add(code, 32), mload(code))
        }
    }
}
