"""Linear programs over a run of slots, handed to HiGHS as matrices."""

from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import highspy
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # Of floats.
Mask: TypeAlias = NDArray[np.bool_]
Values: TypeAlias = float | Array  # One for all slots, or one for each.

_FIRST_VARIABLES, _FIRST_ROWS, _FIRST_TERMS = 32, 24, 160  # The room that a program starts with.
_INTEGER_GAP = 0.02
_INTEGER_SECONDS = 0.5


class Term(NamedTuple):
    """A variable's part in each slot's row, taken from `lag` slots before. Before the first slot, it is zero."""

    variable: str
    factor: Values
    lag: int = 0


class SolverFailure(Exception):
    """HiGHS found no optimum, or refused its input."""


class Program:
    """A linear program in which each variable and each constraint stands once for every slot.

    The arrays may be changed between solves.
    """

    def __init__(self, slots: int) -> None:
        self.slots = slots
        self.index: dict[str, int] = {}
        self.low, self.high, self.cost = np.empty((3, _FIRST_VARIABLES, slots))
        self.rows = 0
        self.row_low, self.row_high = np.empty((2, _FIRST_ROWS, slots))
        self.pattern: list[tuple[int, int, int]] = []  # The row, the variable and the lag of each term.
        self.factors = np.empty((_FIRST_TERMS, slots))
        self.basis: Any = None  # Of the last solve, which the next one starts from.

    def variable(self, name: str, low: Values = 0.0, high: Values = np.inf, cost: Values = 0.0) -> None:
        """Adds a variable, with its bounds and its cost per unit."""
        self.index[name] = i = len(self.index)
        if i == len(self.low):
            self.low, self.high, self.cost = map(_doubled, (self.low, self.high, self.cost))
        self.low[i], self.high[i], self.cost[i] = low, high, cost

    def constrain(self, low: Values, terms: list[Term], high: Values) -> int:
        """Keeps the sum of the terms between two bounds, and returns the number of that row."""
        row = self.rows
        self.rows += 1
        if row == len(self.row_low):
            self.row_low, self.row_high = map(_doubled, (self.row_low, self.row_high))
        while len(self.pattern) + len(terms) > len(self.factors):
            self.factors = _doubled(self.factors)
        self.row_low[row], self.row_high[row] = low, high
        for variable, factor, lag in terms:
            self.factors[len(self.pattern)] = factor
            self.pattern.append((row, self.index[variable], lag))
        return row

    def equate(self, terms: list[Term], value: Values) -> int:
        """Makes the sum of the terms equal a value, and returns the number of that row."""
        return self.constrain(value, terms, value)


def _doubled(table: Array) -> Array:
    return np.concatenate((table, np.empty_like(table)))


class Solution(NamedTuple):
    """Each variable's value in each slot, and their cost."""

    values: dict[str, Array]
    cost: float
    bound: float  # Nothing can cost less.


def new_highs() -> Any:
    """A HiGHS instance that prints nothing."""
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    return highs


class LinearSolver:
    """Solves programs, each from the basis of the last one of its shape, which saves most of the pivots.

    That can decide between plans of equal cost, so whatever must be repeatable begins with a solver of its own.
    """

    def __init__(self) -> None:
        self._highs = new_highs()
        self._bases: dict[object, Any] = {}
        # The programs are small and well scaled, so that preparing one would take longer than solving it.
        for option, value in (
            ("presolve", "off"),
            ("simplex_scale_strategy", 0),
            ("simplex_dual_edge_weight_strategy", 0),
            ("simplex_strategy", 0),
            ("simplex_iteration_limit", 100_000),
        ):
            self._highs.setOptionValue(option, value)

    def solve(self, program: Program) -> Solution:
        """The cheapest solution.

        If the earlier basis leads nowhere, it starts afresh before it raises SolverFailure.
        """
        highs, shape = self._highs, (program.slots, tuple(program.pattern))
        for basis in (program.basis or self._bases.get(shape), None):
            _load(highs, program)
            if basis is not None:
                highs.setBasis(basis)
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                program.basis = self._bases[shape] = highs.getBasis()
                cost = highs.getObjectiveValue()
                return Solution(_values(highs, program), cost, cost)
        raise SolverFailure(highs.modelStatusToString(highs.getModelStatus()))

    def solve_whole(self, program: Program, variable: str, start: Solution, offset: float) -> Solution:
        """Improves on `start` with one variable in whole numbers, until the gap is small or the time is up.

        The gap is taken on the cost plus `offset`.
        """
        highs = new_highs()
        highs.setOptionValue("mip_rel_gap", _INTEGER_GAP)
        highs.setOptionValue("time_limit", _INTEGER_SECONDS)
        _load(highs, program, variable)
        highs.changeObjectiveOffset(offset)
        first = np.concatenate(list(start.values.values()))
        highs.setSolution(len(first), np.arange(len(first), dtype=np.int32), first)
        highs.run()
        info = highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return start
        bound = max(start.bound, info.mip_dual_bound - offset)
        return Solution(_values(highs, program), info.objective_function_value - offset, bound)


def _load(highs: Any, program: Program, whole: str | None = None) -> None:
    variables, rows, slots = len(program.index), program.rows, program.slots
    starts, indices, order = _layout(slots, variables, tuple(program.pattern))
    factors, cost = program.factors.ravel()[order], program.cost[:variables].ravel()
    if not np.isfinite(factors.sum() + cost.sum()):
        raise SolverFailure("an input is not a number")
    integrality = np.zeros((variables, slots), np.int32)
    if whole:
        integrality[program.index[whole]] = 1
    status = highs.passModel(
        variables * slots,
        rows * slots,
        len(order),
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        cost,
        program.low[:variables].ravel(),
        program.high[:variables].ravel(),
        program.row_low[:rows].ravel(),
        program.row_high[:rows].ravel(),
        starts,
        indices,
        factors,
        integrality.ravel(),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverFailure("an input is out of range")


def _values(highs: Any, program: Program) -> dict[str, Array]:
    table = np.array(highs.getSolution().col_value).reshape(-1, program.slots)
    return dict(zip(program.index, table, strict=True))


@lru_cache(maxsize=256)
def _layout(slots: int, variables: int, pattern: tuple[tuple[int, int, int], ...]) -> tuple[Any, Any, Any]:
    """The matrix by columns: where each starts, each entry's row, and its place in `Program.factors`."""
    row, variable, lag = np.array(pattern).T[:, :, None]
    slot = np.arange(slots)
    present = np.flatnonzero(slot >= lag)
    rows, columns = (row * slots + slot).ravel()[present], (variable * slots + slot - lag).ravel()[present]
    by_column = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[by_column], np.arange(variables * slots))
    return starts.astype(np.int32), rows[by_column].astype(np.int32), present[by_column]
