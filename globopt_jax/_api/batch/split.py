"""A small batch in the split form, where the host fills the lanes and runs each segment."""

import dataclasses

import jax
import numpy as np

from ..._backend.device import building_for
from ..._engine.job import State
from ..._engine.refill import FREE
from ..._engine.split.choice import may_split, split_budget
from ..._engine.split.schedule import SplitLanes
from ..._engine.split.sizes import Sizes, sizes_of
from ..._engine.split.spread import PerLane, Spread
from ..._engine.split.tables import TableSolver
from ..._model.status import Status
from .chunk import Chunk, Outcome
from .inputs import Batch, Rows, Template

# A larger batch soon repays the compilation of the fused form, which runs faster.
_MOST_INSTANCES = 1000
# A proof takes some milliseconds longer in the split form, which is often many times as long.
_MOST_PROOFS = 64
# A CPU core begins no more instances than it can give so many evaluations each in a segment. A
# costly model thus has few under way, and a time limit is kept.
_LEAST_EVALS_PER_LANE = 8


def split_sizes(batch: Batch, on_cpu: bool, batch_size: int | None) -> Sizes | None:
    """Return the sizes of an instance in the split form, or None if the batch is to be fused."""
    job = batch.example
    most = _MOST_PROOFS if isinstance(job.solver, TableSolver) else _MOST_INSTANCES
    wanted = batch.size <= most and job.task.max_evals <= split_budget(job)
    if on_cpu:
        # Fused, a core would hand a vectorized black box the points of one instance at a time.
        wanted |= job.task.is_vectorized
    elif batch_size is not None:
        # Only the fused form refills an accelerator's lanes as soon as they are idle.
        wanted &= batch.size <= batch_size
    if not (wanted and may_split(batch.template)):
        return None
    return sizes_of(jax.eval_shape(Template.job, batch.template, batch.row))


@dataclasses.dataclass
class SplitSegments:
    """Stands in for `solve_chunks`, on one device. A segment fills the lanes once.

    With `in_turn`, the lanes share a CPU core and a segment's allowance.
    """

    sizes: Sizes
    width: int
    device: jax.Device
    platform: str
    in_turn: bool
    _compiled: SplitLanes | None = None

    def compile(self, template: Template, row: Rows) -> bool:
        """Compile the programs, and say whether the solver has them."""
        rows = jax.tree.map(lambda like: np.zeros((self.width, *like.shape), like.dtype), row)
        with jax.default_device(self.device), building_for(self.platform):
            self._compiled = self._lanes(template, rows, np.zeros(self.width, np.int32))
            return self._compiled.compile()

    @property
    def bytes_needed(self) -> int:
        assert self._compiled is not None
        return self._compiled.model_bytes

    def __call__(self, template: Template, chunks: Chunk, states: State) -> tuple[State, Outcome]:
        chunk, states = jax.tree.map(lambda a: a[0], (chunks, states))
        with jax.default_device(self.device), building_for(self.platform):
            output = self._segment(template, chunk, states)
        return jax.tree.map(lambda a: a[None], output)  # type: ignore[no-any-return]

    def _segment(self, template: Template, chunk: Chunk, states: State) -> tuple[State, Outcome]:
        width, allowance = self.width, int(chunk.allowance)
        resumed = chunk.index[:width] != FREE
        room = max(allowance // _LEAST_EVALS_PER_LANE, 1) if self.in_turn else width
        begun = np.flatnonzero(~resumed)[: min(chunk.count - width, max(room - resumed.sum(), 0))]
        slots = np.where(resumed, np.arange(width), FREE)
        slots[begun] = width + np.arange(len(begun))
        occupied = slots != FREE

        # A free lane borrows a real instance, so that the functions never see padding.
        held = np.where(occupied, slots, slots.max())
        rows, index = jax.tree.map(lambda a: a[held], (chunk.rows, chunk.index))
        lanes = self._lanes(template, rows, index)
        before = np.where(resumed, states.progress.nfev, 0)
        share = max(allowance // occupied.sum(), 1) if self.in_turn else allowance
        pause = np.minimum(before + np.int64(share), np.iinfo(np.int32).max).astype(np.int32)
        packed = lanes.start(occupied & ~resumed, lanes.pack(states))
        packed = lanes.advance(packed, occupied, pause)
        results = lanes.results(packed, occupied)

        spent = (results.nfev - before)[occupied]
        work = np.maximum(spent.sum() if self.in_turn else spent.max(), 1)
        lane_of = np.zeros(len(chunk.index), int)
        lane_of[slots[occupied]] = np.flatnonzero(occupied)
        outcome = Outcome(
            results=jax.tree.map(lambda column: column[lane_of], results),
            taken=np.int32(width + len(begun)),
            slots=np.where(results.status == Status.TIME_LIMIT, slots, FREE).astype(np.int32),
            work=work,
        )
        return lanes.unpack(packed), outcome

    def _lanes(self, template: Template, rows: Rows, index: np.ndarray) -> SplitLanes:
        own = jax.tree.map(PerLane, template.with_keys(rows, index))
        inputs = Spread.of((template.varying, own.filled(template.shared)), self.width)
        job = template.completed(inputs.map(lambda given: given[0](given[1])))
        return SplitLanes(job, self.width, self.sizes, like=self._compiled)
