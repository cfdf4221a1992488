"""An optax optimizer as a local solver. Nothing here imports optax."""

import dataclasses
import functools
import inspect
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core as jex

from ..._backend.control import repeat_while
from ..._backend.keys import rewrapped, unwrapped
from ..._backend.linalg import dot
from ..._backend.pool import put, row_at, select
from ..._backend.record import Record, static
from ..._model.task import Evaluation, Task
from ..._model.tracing import Trace, Traced, trace
from .base import LocalState, free_gradient, local_scale, resolution, verdict
from .verified import Verified, VerifiedState

# The most evaluations that one update may ask for. optax's own searches stop at 20.
_MOST_QUERIES = 32
_SHORT_STEPS = 4


class _Answers(Record):
    """The evaluations made for the update under way. The first is at its starting point."""

    x: Array
    fun: Array
    gradient: Array
    count: Array

    @classmethod
    def none(cls, task: Task, capacity: int) -> Self:
        rows = jnp.zeros((capacity, task.n), task.dtype)
        return cls(rows, rows[:, 0], rows, jnp.int32(0))

    def add(self, x: Array, fun: Array, gradient: Array) -> Self:
        return type(self)(
            put(self.x, self.count, x[None]),
            put(self.fun, self.count, fun[None]),
            put(self.gradient, self.count, gradient[None]),
            self.count + 1,
        )

    def get(self, row: Any) -> tuple[Array, Array, Array]:
        return row_at(self.x, row), row_at(self.fun, row), row_at(self.gradient, row)

    def find(self, x: Array) -> tuple[Array, Array]:
        """Return the row nearest to `x`, and whether it differs by rounding alone."""
        size = jnp.abs(x) + jnp.abs(self.x[0])
        gaps = jnp.max(jnp.abs(self.x - x) / jnp.where(size > 0, size, 1), axis=1)
        gaps = jnp.where(jnp.arange(len(gaps)) < self.count, gaps, jnp.inf)
        return jnp.argmin(gaps), jnp.min(gaps) <= 2 * jnp.finfo(x.dtype).eps

    def value(self, box: tuple[Array, Array], wanted: Array) -> Array:
        """Stand in for the objective, to first order, inside an optimizer's own line search.

        A point not yet evaluated gets an answer that any search accepts at once. The update then
        ends on that point, which is how we learn of it.
        """
        fixed = lax.stop_gradient(wanted)
        x = jnp.clip(fixed, *box)
        row, known = self.find(x)
        _, fun, gradient = self.get(row)
        true = fun + dot(jnp.where(x == fixed, gradient, 0), wanted - fixed)
        promised = dot(jnp.abs(self.gradient[0]), jnp.abs(fixed - self.x[0]))
        return jnp.where(known, true, self.fun[0] - jnp.abs(self.fun[0]) - 2 * promised)


class _Optimizer(Record):
    """A transformation, traced so that compiled code is keyed on what it computes."""

    init: Traced
    update: Traced
    capacity: int = static()
    """The answers to keep: 1 unless `update` calls `value_fn`."""

    @classmethod
    def of(cls, task: Task, transformation: Any) -> Self:
        parameters = inspect.signature(transformation.update).parameters.values()
        takes_extras = any(p.kind is p.VAR_KEYWORD for p in parameters)
        unravel, capacity = task.layout.unravel, 1

        def ravel(tree: Any) -> Array:
            return jnp.concatenate([a.ravel() for a in jax.tree.leaves(tree)]).astype(task.dtype)

        def first(x: Array) -> Any:
            state = transformation.init(unravel(x))
            return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state)

        # Random keys are kept as their words, since NumPy and files cannot hold them.
        def init(x: Array) -> Any:
            return jax.tree.map(unwrapped, first(x))

        def update(state: Any, answers: _Answers, box: tuple[Array, Array]) -> tuple[Array, Any]:
            def value_fn(tree: Any) -> Array:
                nonlocal capacity
                capacity = _MOST_QUERIES
                return answers.value(box, ravel(tree))

            x, fun, gradient = answers.get(0)
            slopes = unravel(gradient)
            extras = {"value": fun, "grad": slopes, "value_fn": value_fn} if takes_extras else {}
            keyed = jax.tree.map(rewrapped, state, jax.eval_shape(first, x))
            step, new = transformation.update(slopes, keyed, unravel(x), **extras)
            new = jax.tree.map(lambda a, old: jnp.asarray(unwrapped(a), old.dtype), new, state)
            return jnp.clip(x + ravel(step), *box), new

        def traced_update() -> Traced:
            answers = jax.eval_shape(functools.partial(_Answers.none, task, capacity))
            return _trace_with_numbers(update, jax.eval_shape(init, x), answers, (x, x))

        x = jax.ShapeDtypeStruct((task.n,), task.dtype)
        body = traced_update()
        body = body if capacity == 1 else traced_update()
        return cls(_trace_with_numbers(init, x), body, capacity)

    def advance(self, task: Task, state: Any, answers: _Answers) -> tuple[Array, Any, _Answers]:
        """Return the next point to evaluate, with the optimizer's state and the answers to keep.

        A search inside an update cannot pause for the driver, which owns the budget and the box. So
        the update is replayed from its start until it ends on a point that is already known.
        """
        box = (task.lower, task.upper)
        if self.capacity == 1:
            x, state = _call(self.update, state, answers, box)
            return x, state, answers.replace(count=jnp.int32(0))

        def replay(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            _, _, state, answers = carry
            x, new = _call(self.update, state, answers, box)
            row, known = answers.find(x)
            complete = (answers.count > 1) & (known | (answers.count == self.capacity))
            row = jnp.where(known, row, jnp.argmin(answers.fun))
            following = answers.replace(count=jnp.int32(0)).add(*answers.get(row))
            return complete, x, *select(complete, (new, following), (state, answers))

        first = (jnp.array(True), answers.x[0], state, answers)
        # An update that is complete leaves one answer, so the next replay is the last.
        return repeat_while(lambda carry: carry[0], replay, first, most=2)[1:]


def _trace_with_numbers(fun: Any, *examples: Any) -> Traced:
    """Trace a function with its Python floats as leaves, so that new ones compile nothing."""
    traced, numbers = trace(fun, *examples), {}

    def hoisted(atom: Any) -> Any:
        aval = atom.aval
        if not (isinstance(atom, jex.Literal) and jnp.issubdtype(aval.dtype, jnp.floating)):
            return atom
        variable = jex.Var(aval)
        numbers[variable] = np.array([atom.val], aval.dtype)
        return variable

    jaxpr = traced.trace.jaxpr
    equations = [e.replace(invars=[*map(hoisted, e.invars)]) for e in jaxpr.eqns]
    jaxpr = jaxpr.replace(eqns=equations, invars=[*jaxpr.invars, *numbers])
    opened = traced.replace(trace=Trace(jaxpr, traced.trace.out_tree))
    # A scalar would become a literal again; a vector stays a constant.
    return trace(
        lambda *args: opened(args, [lax.squeeze(a, [0]) for a in numbers.values()]), *examples
    )


def _call(traced: Traced, *args: Any) -> Any:
    # A solver's numbers are cast to the problem's dtype, but these must keep their own.
    dtypes = [variable.aval.dtype for variable in traced.trace.jaxpr.constvars]  # type: ignore[attr-defined]
    return traced.replace(consts=tuple(map(jnp.asarray, traced.consts, dtypes)))(*args)


class _State(VerifiedState):
    """`x` is the best point so far, which the optimizer's own iterate need not be."""

    optimizer: Any
    answers: _Answers
    idle: Array
    short: Array


class Optax(Verified):
    """Run an optax optimizer as a local solver, with its iterates clipped to the bounds.

    The optimizer sees `x` in the structure and units of the problem. Those that take `value`,
    `grad` and `value_fn`, such as `optax.lbfgs()`, get them; every point of their line searches
    counts in `nfev` and lies in the box. A step to where the objective is undefined is halved.
    When the optimizer comes to rest, its best point is verified as for `SteepestDescent`, and it
    restarts from any lower point found.

    An optimizer built anew compiles nothing, even with another learning rate, which `vmap` can
    sweep. Its structure and its sizes do recompile.

    Args:
        transformation: An optax `GradientTransformation`.
        patience: The steps without a new best value after which it has come to rest.
        xtol, verify: As for `SteepestDescent`.

    >>> import optax, globopt_jax as go
    >>> problem = go.Problem(lambda x: (x[0] - 1) ** 2 + (x[1] - 5) ** 2, [-2, -2], [2, 2])
    >>> [round(v, 3) for v in go.minimize(problem, go.Optax(optax.adam(0.1))).x.tolist()]
    [1.0, 2.0]
    """

    transformation: Any = static()
    patience: Any = 100
    xtol: Any = None
    _traced: Any = dataclasses.field(default=None, kw_only=True, repr=False)

    _takes_many_steps: ClassVar = True
    ranges: ClassVar = {"patience": (1, jnp.inf), "xtol": (0, 1)}

    def __post_init__(self) -> None:
        super().__post_init__()
        parts = (getattr(self.transformation, name, None) for name in ("init", "update"))
        if self._traced is None and not all(map(callable, parts)):
            raise TypeError(
                "Optax needs a gradient transformation such as optax.adam(0.01), "
                f"not {self.transformation!r}."
            )

    def prepare(self, task: Task, max_evals: int) -> Self:
        if self._traced is not None:
            return self
        try:
            traced = _Optimizer.of(task, self.transformation)
        except (AttributeError, TypeError, ValueError) as error:
            error.add_note(
                "Optax gives an optimizer the gradient, x as its parameters, and value, grad and "
                "value_fn. One that needs more, such as lookahead or sophia, cannot be used."
            )
            raise
        return self.replace(transformation=None, _traced=traced)

    def allowance(self, task: Task) -> int:
        return 30 * super().allowance(task)

    def begin(self, task: Task, x: Array, reach: Array, seed: Array) -> _State:
        return _State(
            **LocalState.at(x),
            check=None,
            gradient=jnp.zeros_like(x),
            scale=local_scale(task, x),
            optimizer=_call(self._traced.init, x),
            answers=_Answers.none(task, self._traced.capacity),
            idle=jnp.int32(0),
            short=jnp.int32(0),
        )

    def descend(self, task: Task, state: _State, found: Evaluation) -> _State:
        defined = found.rank < jnp.inf
        gains = state.fun - found.rank > 4 * task.eps * jnp.abs(found.fun)
        best = state.replace(x=found.x, fun=found.fun, gradient=found.gradient)
        state = select(defined & (found.fun <= state.fun), best, state)

        _, gradient = free_gradient(task, found.x, found.gradient)
        answers = state.answers.add(found.x, found.rank, gradient)
        trial, optimizer, answers = self._traced.advance(task, state.optimizer, answers)
        tiny = resolution(task, found.x, state.scale, self.xtol)
        short = jnp.where(jnp.all(jnp.abs(trial - answers.x[0]) <= tiny), state.short + 1, 0)
        stepped = state.replace(trial=trial, optimizer=optimizer, answers=answers, short=short)
        halved = state.replace(trial=found.x / 2 + state.answers.x[0] / 2)
        state = select(defined | (state.answers.count > 0), stepped, halved)

        idle = jnp.where(gains, 0, state.idle + 1)
        rested = (state.short >= _SHORT_STEPS) | (idle >= self.patience)
        lost = ~jnp.all(jnp.isfinite(state.trial)) | (state.fun == -jnp.inf)
        return state.replace(
            idle=idle,
            nit=state.nit + (state.answers.count <= 1),
            status=verdict(task, state, state.gradient, rested, lost),
        )
