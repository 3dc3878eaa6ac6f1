// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Entry} from "../Entry.sol";
import {Tariff} from "../Types.sol";

/// @dev A slot that is being billed. `billed` is what it was billed from before, and empty the first time. `gridWh` and
/// `letDown` are as in `Billing.Bill`.
struct BilledSlot {
    uint32 zone;
    uint32 slot;
    Tariff tariff;
    Entry[] billed;
    Entry[] entries;
    int256[] gridWh;
    bool[] letDown;
}

/// @title An add-on that the settlement tells of each slot when it is billed, and whenever it is billed again.
interface IFollowsSlots {
    function afterSlot(BilledSlot calldata done) external;
}
