"""Writing the blocks of lazy arrays: those that are not there yet, each checked afterwards."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xwave.chunked.batches import Batch, Call
from xwave.chunked.computing import Memory, in_batches
from xwave.chunked.graph import LazyArray
from xwave.kernels.grid import Index, Place, Places

_CHECKS_A_TASK = 16


class Sink(NamedTuple):
    """An array to write. `write` and `check` run where the tasks do."""

    array: LazyArray
    write: Callable[[Place, np.ndarray], int | None]
    # Whether a block is whole on the disk, given what `write` returned, if it has just run.
    check: Callable[[Place, int | None], bool]
    present: Callable[[Index], bool] | None = None  # whether an earlier run left a block


def _each(checks: Sequence[Callable[[], bool]]) -> list[bool]:
    return [check() for check in checks]


def _verdicts(batch: Batch, checks: Sequence[Callable[[], bool]]) -> list[bool]:
    starts = range(0, len(checks), _CHECKS_A_TASK)
    calls = [Call(partial(_each, checks[i : i + _CHECKS_A_TASK])) for i in starts]
    return list(itertools.chain(*batch.run(calls)))


def store(sinks: Sequence[Sink], progress: bool | None, memory: Memory | None = None) -> None:
    if not sinks:
        return
    places = [Places(sink.array.chunks) for sink in sinks]
    for batch in in_batches([sink.array for sink in sinks], "writing", progress, memory):
        left = [(w, i) for w, i in batch.blocks if (present := sinks[w].present) and present(i)]
        checks = [partial(sinks[w].check, places[w][i], None) for w, i in left]
        done = set(itertools.compress(left, _verdicts(batch, checks)))
        batch.tick(len(done))

        todo = [block for block in batch.blocks if block not in done]
        calls = [Call(partial(sinks[w].write, places[w][i]), [batch.key(w, i)]) for w, i in todo]
        receipts = zip(todo, batch.run(calls))
        checks = [partial(sinks[w].check, places[w][i], receipt) for (w, i), receipt in receipts]
        if broken := _verdicts(batch, checks).count(False):
            raise OSError(
                f"{broken} chunks do not hold what was written to them: "
                "is the disk full, or unseen by a worker?"
            )
