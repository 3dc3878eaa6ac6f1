// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {Order, Tariff} from "../../src/Types.sol";
import {IClearing} from "../../src/mechanisms/IClearing.sol";
import {PaddingAuction} from "../../src/mechanisms/PaddingAuction.sol";
import {Book} from "../../src/rules/Book.sol";

/// @dev The hints that a clearing takes. Beyond the first ranking, they are found by asking the rule what it refuses.
library Hints {
    struct Question {
        IClearing rule;
        Order[] orders;
        Tariff tariff;
        uint32 slot;
    }

    function ranking(Order[] memory orders, uint32 slot) internal pure returns (uint256[] memory places) {
        places = new uint256[](orders.length);
        for (uint256 i; i < orders.length; ++i) {
            uint256 place;
            for (uint256 j; j < orders.length; ++j) {
                if (comesBefore(orders[j], orders[i], slot)) ++place;
            }
            places[place] = i;
        }
    }

    /// @param rule Zero for the uniform price.
    function find(IClearing rule, Order[] memory orders, uint32 slot, Tariff memory tariff)
        internal
        view
        returns (uint256[] memory hints)
    {
        if (address(rule) == address(0) || !tariff.allowsTrade()) return ranking(orders, slot);
        Question memory question = Question(rule, orders, tariff, slot);
        (bytes4 refusal, uint256 place) = ask(question, hints);
        if (refusal == 0) return hints;

        // Only a negotiation takes no ranking for a book that has one side, as it has no round then.
        Order[] memory one = new Order[](1);
        one[0] = orders[0];
        (refusal,) = ask(Question(rule, one, tariff, slot), hints);
        if (refusal == 0) return rounds(question);

        hints = joined(ranking(orders, slot), new uint256[](orders.length));
        for ((refusal, place) = ask(question, hints); refusal != 0; (refusal, place) = ask(question, hints)) {
            require(refusal == PaddingAuction.BadStep.selector && ++hints[orders.length + place] < orders.length);
        }
    }

    /// @dev Tries each order of each length for one round after another. A round with no hints is refused at place 0.
    function rounds(Question memory question) private view returns (uint256[] memory hints) {
        (uint256 length, uint256 number, uint256 count) = (2, 0, 2);
        while (true) {
            uint256[] memory tried = joined(hints, permutation(length, number));
            (bytes4 refusal, uint256 place) = ask(question, tried);
            if (refusal == 0) return tried;
            if (place == 0) {
                (hints, length, number, count) = (tried, 2, 0, 2);
            } else if (place == length || ++number == count) {
                require(++length <= question.orders.length, "no ranking fits");
                (number, count) = (0, count * length);
            }
        }
    }

    function ask(Question memory q, uint256[] memory hints) private view returns (bytes4 refusal, uint256 place) {
        try q.rule.clear(q.orders, hints, q.tariff, q.slot, 8) {}
        catch (bytes memory reason) {
            refusal = bytes4(reason);
            assembly {
                place := mload(add(reason, 36))
            }
        }
    }

    function comesBefore(Order a, Order b, uint32 slot) private pure returns (bool) {
        bool isBid = a.energyWh() > 0;
        if (isBid != b.energyWh() > 0) return isBid;
        if (a.limitPrice() != b.limitPrice()) return isBid == a.limitPrice() > b.limitPrice();
        if (a.tier() != b.tier()) return a.tier() > b.tier();
        return Book.lottery(slot, a.seat()) < Book.lottery(slot, b.seat());
    }

    function permutation(uint256 length, uint256 number) private pure returns (uint256[] memory places) {
        places = new uint256[](length);
        for (uint256 i; i < length; ++i) {
            uint256 other = number % (i + 1);
            number /= i + 1;
            places[i] = places[other];
            places[other] = i;
        }
    }

    function joined(uint256[] memory first, uint256[] memory second) private pure returns (uint256[] memory both) {
        both = new uint256[](first.length + second.length);
        for (uint256 i; i < both.length; ++i) {
            both[i] = i < first.length ? first[i] : second[i - first.length];
        }
    }
}
