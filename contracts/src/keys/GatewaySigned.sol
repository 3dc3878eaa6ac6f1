// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.28;

import {ECDSA} from "@openzeppelin/contracts/utils/cryptography/ECDSA.sol";
import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {Seat} from "../Seat.sol";
import {Signature} from "../Types.sol";

/// @title Checks that a home's current gateway signed a message for this contract on this chain.
abstract contract GatewaySigned is EIP712("Peerwatt", "1") {
    error BadSignature(uint32 home);
    error NotInZone(uint32 home, uint32 zone, uint32 slot);
    error EnergyOutOfRange(uint32 home, int256 energyWh);

    function _requireSigned(Seat seat, bytes32 structHash, Signature calldata signature) internal view {
        (address signer, ECDSA.RecoverError failure,) =
            ECDSA.tryRecover(_hashTypedDataV4(structHash), signature.r, signature.vs);
        if (failure != ECDSA.RecoverError.NoError || signer != seat.gateway()) revert BadSignature(seat.home());
    }

    function _requireInRange(Seat seat, int256 energyWh, int256 maxWh) internal pure {
        // The limit is positive, so its negation cannot overflow.
        unchecked {
            if (energyWh > maxWh || energyWh < -maxWh) revert EnergyOutOfRange(seat.home(), energyWh);
        }
    }
}
