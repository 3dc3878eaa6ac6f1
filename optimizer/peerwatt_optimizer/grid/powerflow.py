"""A feeder's flows, voltages and loading, from power-grid-model."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, WindingType, initialize_array

from peerwatt_market.feeder import Cable, Feeder, Transformer
from peerwatt_optimizer.linear import Array, Mask

_STIFF_VA = 1e13  # The grid's short-circuit power, so that the root's voltage does not move.
_ZERO_SEQUENCE = 4  # Of the positive one, where it is not given: a neutral like the phases.
_BRANCHES = ComponentType.line, ComponentType.transformer


class PowerFlowResult(NamedTuple):
    """Flows, voltages and loading by slot and bus.

    A branch goes by the bus that it feeds. Power is positive away from the grid.
    """

    sent_w: Array
    received_w: Array
    lowest_pu: Array  # Of its phases.
    highest_pu: Array
    loading: Array  # Of the branch's rating; NaN if it has none.
    failed: Mask  # By slot: the feeder cannot carry this, and the rest is NaN.


class PowerFlow:
    """Solves one feeder's power flow, phase by phase if any home is on a single one."""

    def __init__(self, feeder: Feeder, homes: Sequence[int]) -> None:
        self._buses = buses = feeder.buses()
        self._var_per_w = math.tan(math.acos(feeder.power_factor))
        index, by_home = {bus.name: i for i, bus in enumerate(buses)}, {each.home: each for each in feeder.homes}
        connections = [by_home[home] for home in homes]
        self._balanced = not any(each.phase for each in connections)
        self._phases = np.array([[c.phase == p if c.phase else 1 / 3 for p in "abc"] for c in connections], float)

        lines = [(i, bus.branch) for i, bus in enumerate(buses) if isinstance(bus.branch, Cable)]
        transformers = [(i, bus.branch) for i, bus in enumerate(buses) if isinstance(bus.branch, Transformer)]
        self._fed = [[i for i, _ in lines], [i for i, _ in transformers]]
        self._load_ids = 2 * len(buses) + np.arange(len(homes))

        def ends(fed: list[int]) -> dict[str, Any]:
            ids, parents = [len(buses) + i for i in fed], [buses[i].parent for i in fed]
            return {"id": ids, "from_node": parents, "to_node": fed, "from_status": 1, "to_status": 1}

        parts: dict[ComponentType, dict[str, Any]] = {
            ComponentType.node: {"id": range(len(buses)), "u_rated": [bus.volts for bus in buses]},
            ComponentType.source: {
                "id": [len(buses)],
                "node": 0,
                "status": 1,
                "u_ref": feeder.source_pu,
                "sk": _STIFF_VA,
            },
            ComponentType.line: ends(self._fed[0]) | _lines([line for _, line in lines]),
            ComponentType.transformer: ends(self._fed[1])
            | _transformers([each for _, each in transformers])
            | {"u1": [buses[buses[i].parent].volts for i, _ in transformers]},
            ComponentType.asym_load: {
                "id": self._load_ids,
                "node": [index[each.bus] for each in connections],
                "status": 1,
                "type": LoadGenType.const_power,
                "p_specified": 0,
                "q_specified": 0,
            },
        }
        data = {kind: initialize_array(DatasetType.input, kind, len(part["id"])) for kind, part in parts.items()}
        for kind, part in parts.items():
            for name, values in part.items():
                data[kind][name] = values
        self._model = PowerGridModel({kind: array for kind, array in data.items() if len(array)})

    def solve(self, power_w: Array) -> PowerFlowResult:
        """The power flow of each slot, from each home's mean import by slot and home."""
        loads = initialize_array(DatasetType.update, ComponentType.asym_load, power_w.shape)
        loads["id"], loads["p_specified"] = self._load_ids, power_w[:, :, None] * self._phases
        loads["q_specified"] = np.maximum(loads["p_specified"], 0) * self._var_per_w
        wanted: dict[ComponentType, Any] = {ComponentType.node: ["u_pu"]}
        wanted |= {kind: ["p_from", "p_to", "loading"] for kind, fed in zip(_BRANCHES, self._fed, strict=True) if fed}
        found: Any = self._model.calculate_power_flow(
            symmetric=self._balanced,
            update_data={ComponentType.asym_load: loads},
            output_component_types=wanted,
            continue_on_batch_error=True,
        )
        sent_w, received_w, loading = np.zeros((3, len(power_w), len(self._buses)))
        for kind, fed in zip(_BRANCHES, self._fed, strict=True):
            if fed:
                sent_w[:, fed] = np.atleast_3d(found[kind]["p_from"]).sum(axis=2)
                received_w[:, fed] = -np.atleast_3d(found[kind]["p_to"]).sum(axis=2)
                loading[:, fed] = found[kind]["loading"]
        volts_pu, failed = np.atleast_3d(found[ComponentType.node]["u_pu"]), np.zeros(len(power_w), bool)
        if error := self._model.batch_error:
            failed[error.failed_scenarios] = True
        solved = PowerFlowResult(sent_w, received_w, volts_pu.min(axis=2), volts_pu.max(axis=2), loading, failed)
        for values in solved[:-1]:
            values[failed] = np.nan
        return solved


def _lines(lines: list[Cable]) -> dict[str, Any]:
    return {
        "r1": [line.r_ohm for line in lines],
        "x1": [line.x_ohm for line in lines],
        "r0": [_ZERO_SEQUENCE * line.r_ohm if line.r0_ohm is None else line.r0_ohm for line in lines],
        "x0": [_ZERO_SEQUENCE * line.x_ohm if line.x0_ohm is None else line.x0_ohm for line in lines],
        "i_n": [line.max_a or np.nan for line in lines],
    } | dict.fromkeys(("c1", "c0", "tan1", "tan0"), 0)


def _transformers(transformers: list[Transformer]) -> dict[str, Any]:
    return {
        "u2": [each.volts for each in transformers],
        "sn": [each.kva * 1000 for each in transformers],
        "uk": [each.impedance_percent / 100 for each in transformers],
        "pk": [each.kva * 10 * each.resistance_percent for each in transformers],
        "winding_from": WindingType.delta,
        "winding_to": WindingType.wye_n,
        "clock": 11,
    } | dict.fromkeys(("i0", "p0", "tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0)
