"""One compression. `compress_rows` shows it from top to bottom."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from kvcompress.compression.appending import NewPairs, allowance, may_append
from kvcompress.compression.budget import Budget
from kvcompress.compression.ranges import check_range
from kvcompress.compression.rehearsal.plan import plan_rehearsal
from kvcompress.compression.selecting import SelectionPlan
from kvcompress.compression.sequence import Row
from kvcompress.storage.entries import Pairs
from kvcompress.storage.history import History
from kvcompress.storage.segment import Pages

Layers = Iterator[tuple[int, Pages]]  # each layer's index, and its new pages


class Plan(Protocol):
    """All that a method has to learn from the whole row. After that, layers can be replaced one by one."""

    row: Row

    def shrink(self, layer: int) -> Pairs: ...


def compress_rows(rows: list[Row], due: list[int]) -> tuple[Layers, History] | None:
    """The layers' new contents and the new history; or None if no row that is due is over its budget.

    A layer is shrunk only when it is asked for, so that the caller can free the one before.
    """
    budgets = [Budget(rows[index]) for index in due]
    exceeded = [budget for budget in budgets if budget.is_exceeded()]
    if not exceeded:
        return None
    check_range(rows[0])
    plans = {budget.row.index: _plan(budget) for budget in exceeded}
    rows = [plans[row.index].row if row.index in plans else row for row in rows]
    history = rows[0].history

    def layers() -> Layers:
        for index, layer in rows[0].layers.items():
            pairs = [plans[row.index].shrink(index) if row.index in plans else row.pairs(index) for row in rows]
            settled = {row.index: row.settled.pop(index) for row in rows if isinstance(row, NewPairs)}
            yield index, Pages.pack(pairs, layer.dtype, history.seen, settled)

    return layers(), replace(
        history,
        predictors=tuple(row.predictor for row in rows),
        compressed_at=tuple(row.tokens if row.index in plans else row.compressed_at for row in rows),
        carryover=tuple(row.carryover for row in rows),
    )


def _plan(budget: Budget) -> Plan:
    row = budget.row
    budget.check_floor()
    if may_append(row):
        new = NewPairs.of(row)
        allowed = allowance(budget, new)
        if allowed is not None:
            return plan_rehearsal(new, budget, allowed)
    if row.method.needs:
        _check_none_empty(row)
    only_rounds = row.config.memory is None and not budget.must_evict
    if row.method.rehearses and not only_rounds:
        return plan_rehearsal(row, budget)
    if not budget.keeps_predictor:
        row.predictor = None
    row.carryover = None
    return SelectionPlan(row, budget)


def _check_none_empty(row: Row) -> None:
    """Queries would get 0 / 0 from an empty head."""
    for index, counts in row.counts.items():
        if 0 in counts and row.layers[index].window is None:
            raise ValueError(
                f"A crop has left a head of layer {index} with no pairs. Feed a token before compress(), "
                "or keep sinks above 0."
            )
