"""CMA-ES, with a population that doubles at each restart."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._backend import random
from ..._backend.control import count_in_blocks, when, work_ahead
from ..._backend.elimination import cholesky
from ..._backend.linalg import dot, outer, times_transpose
from ..._backend.pool import Rows, row_at, select
from ..._backend.record import Record, static
from ..._model.point import Point
from ..._model.task import Task
from . import cube
from .base import Epoch, PopulationSolver

# Within this distance of a face, the map into the cube is a parabola. A wider margin bends
# the narrow valleys that pass through it, which the covariance must then learn again.
_MARGIN = 0.005
# The largest standard deviation. A wider one sees several reflections of the cube at once.
_WIDEST = 1 / 3


class _Gaussian(Record):
    mean: Array
    sigma: Array
    covariance: Array
    root: Array
    """The Cholesky factor of the covariance."""
    drift: Array
    whitened_drift: Array
    """Fading sums of the mean's steps. They adapt the covariance and `sigma`."""
    broken: Array


class _Sums(Record):
    """Weighted sums over `count` batches: of the normal vectors, the steps and their products."""

    white: Array
    step: Array
    moment: Array
    count: Array


class _Population(Record):
    """A generation is `2 ** level` batches, so that a larger population needs no larger shapes.

    Once all of them are scored, they are added to `sums` one by one. In lanes that takes a step
    for each, of which only the first evaluates anything.
    """

    gaussian: _Gaussian
    scores: Point
    """A row for each batch of this generation. The samples are drawn again from their seeds."""
    level: Array
    sums: _Sums


class _Rates(Record):
    """The constants of Hansen (2016), table 1, for one size of population."""

    positive: Any
    negative: Any
    """The factors that normalize the raw weights of each sign."""
    mass: Any
    sigma: Any
    damping: Any
    drift: Any
    rank_one: Any
    rank_mu: Any
    decay: Any

    @classmethod
    def of(cls, n: int, size: int) -> Self:
        raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
        good, bad = raw[: size // 2], -raw[size // 2 :]
        mass, bad_mass = (part.sum() ** 2 / (part**2).sum() for part in (good, bad))
        sigma = (mass + 2) / (n + mass + 5)
        rank_one = 2 / ((n + 1.3) ** 2 + mass)
        rank_mu = min(1 - rank_one, 2 * (0.25 + mass + 1 / mass - 2) / ((n + 2) ** 2 + mass))
        negative = min(
            1 + rank_one / rank_mu,
            1 + 2 * bad_mass / (mass + 2),
            (1 - rank_one - rank_mu) / (n * rank_mu),
        )
        return cls(
            positive=1 / good.sum(),
            negative=negative / bad.sum(),
            mass=mass,
            sigma=sigma,
            damping=1 + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1) + sigma,
            drift=(4 + mass / n) / (n + 4 + 2 * mass / n),
            rank_one=rank_one,
            rank_mu=rank_mu,
            decay=1 - rank_one - rank_mu * (1 - negative),
        )


class CMAES(PopulationSolver):
    """Sample from a normal distribution, and adapt its mean and covariance to the better samples.

    It learns the scale and orientation of a valley, so rotation and conditioning cost it little.
    Each restart doubles the population, which sees through more of the ripples on a funnel. It is a
    heuristic, and the first to try from about 10 to 100 variables that interact. `polish`, `local`,
    `restart` and `patience` are common to the population solvers.

    Args:
        size: The first population, and the points in a batch. The default is about `8 + 6 log(n)`,
            twice Hansen's, which suits rough functions better. A new value recompiles.
        sigma: The first standard deviation, as a fraction of the box's width.
        doublings: How often the population doubles before it returns to `size`. A new value
            recompiles.

    Reference: Hansen (2016), with negative weights; the restarts of Auger and Hansen (2005); and a
    Cholesky factor in place of eigenvectors, as in Krause et al. (2016).

    >>> import globopt_jax as go
    >>> case = go.problems.get("rastrigin_5")
    >>> bool(go.minimize(case.problem, go.CMAES(), target=1e-4).success)
    True
    """

    size: int | None = static(default=None)
    sigma: Any = 0.25
    doublings: int = static(default=6)

    ranges: ClassVar = {
        **PopulationSolver.ranges,
        "size": (4, 4096),
        "sigma": (1e-30, 1),
        "doublings": (0, 10),
    }

    def prepare(self, task: Task, max_evals: int) -> Self:
        size = self.size or 2 * (4 + int(3 * math.log(task.n)))
        return super().prepare(task, max_evals).replace(size=size)

    def populate(self, task: Task, centre: Array, seed: Array, restarts: Array) -> _Population:
        identity, zeros = jnp.eye(task.n, dtype=task.dtype), jnp.zeros_like(centre)
        sigma = jnp.asarray(self.sigma, task.dtype)
        gaussian = _Gaussian(centre, sigma, identity, identity, zeros, zeros, jnp.array(False))
        blank = jnp.zeros((2**self.doublings, self.size), task.dtype)
        scores, sums = (
            Point(blank[..., :0], blank, blank),
            _Sums(zeros, zeros, 0 * identity, jnp.int32(0)),
        )
        return _Population(gaussian, scores, restarts % (self.doublings + 1), sums)

    def _draw(self, task: Task, run: Epoch, age: Array) -> tuple[Array, Array]:
        """Return a batch's standard normal vectors, and the same in the shape of the covariance."""
        assert self.size is not None
        white = random.normal(random.fold(run.seed, age), (self.size, task.n), task.dtype)
        return white, times_transpose(white, run.population.gaussian.root)

    def propose(self, task: Task, run: Epoch, seed: Array) -> Array:
        gaussian = run.population.gaussian
        return gaussian.mean + gaussian.sigma * self._draw(task, run, run.age)[1]  # type: ignore[no-any-return]

    def express(self, task: Task, genes: Array) -> Array:
        """Fold space into the cube smoothly, so that a minimum on a face is an ordinary one."""
        span = 1 + 2 * _MARGIN
        u = cube.reflect((genes + _MARGIN) / span) * span - _MARGIN
        below, above = jnp.maximum(_MARGIN - u, 0), jnp.maximum(u - 1 + _MARGIN, 0)
        return jnp.clip(u + (below**2 - above**2) / (4 * _MARGIN), 0, 1)

    def is_ready(self, run: Epoch) -> ArrayLike:
        return self.doublings == 0 or run.population.sums.count == 0  # type: ignore[no-any-return]

    def absorb(self, task: Task, run: Epoch, batch: Point, seed: Array) -> _Population:
        old, ready = run.population, self.is_ready(run)
        batches = 1 << old.level
        age = run.age + ready - 1  # That of the latest batch.
        place = age & (batches - 1)
        fun, violation = (
            Rows(rows).set(place, row, ready).rows
            for rows, row in [(old.scores.fun, batch.fun), (old.scores.violation, batch.violation)]
        )
        scored = old.replace(scores=old.scores.replace(fun=fun, violation=violation))

        def add(carry: tuple[_Gaussian, _Sums, Array]) -> tuple[_Gaussian, _Sums, Array]:
            so_far = scored.replace(gaussian=carry[0], sums=carry[1])
            gaussian, sums = self._sum_batch(task, run, so_far, age)
            return gaussian, sums, sums.count > 0

        start = old.gaussian, old.sums, place == batches - 1
        gaussian, sums, _ = work_ahead(lambda carry: carry[2], add, start)
        return scored.replace(gaussian=gaussian, sums=sums)

    def _sum_batch(
        self, task: Task, run: Epoch, old: _Population, age: Array
    ) -> tuple[_Gaussian, _Sums]:
        """Add one batch of a scored generation to its sums. After the last, adapt."""
        assert self.size is not None
        n, size, batches = task.n, self.size, 1 << old.level
        table = [_Rates.of(n, size << k) for k in range(self.doublings + 1)]
        rates = jax.tree.map(lambda *row: row_at(jnp.array(row, task.dtype), old.level), *table)
        white, steps = self._draw(task, run, age + 1 - batches + old.sums.count)
        rank = _ranks(task, old.scores, old.sums.count, batches).astype(task.dtype)
        raw = jnp.log((size * batches + 1).astype(task.dtype) / (2 * rank + 2))
        good = rates.positive * jnp.maximum(raw, 0)
        weights = good + rates.negative * jnp.minimum(raw, 0) * n / dot(white, white)
        moment = times_transpose(steps.T * weights, steps.T)
        terms = _Sums(dot(white.T, good), dot(steps.T, good), moment, jnp.int32(1))
        sums = jax.tree.map(jnp.add, old.sums, terms)

        def adapt(_: object) -> tuple[_Gaussian, _Sums]:
            gaussian = self._adapt(task, old.gaussian, sums, rates, (age >> old.level) + 1)
            return gaussian, jax.tree.map(jnp.zeros_like, sums)

        return when(sums.count == batches, adapt, (old.gaussian, sums))

    def _adapt(
        self, task: Task, old: _Gaussian, sums: _Sums, rates: _Rates, generations: Array
    ) -> _Gaussian:
        """Update the distribution from a whole generation."""
        n, white, step, moment = task.n, sums.white, sums.step, sums.moment

        def fade(path: Array, rate: Array, step: Array) -> Array:
            return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.mass) * step

        whitened_drift = fade(old.whitened_drift, rates.sigma, white)
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        length = jnp.sqrt(dot(whitened_drift, whitened_drift)) / expected
        generations = generations.astype(task.dtype)
        # While sigma is far too small, the drift would stretch the covariance in its place.
        steady = length < (1.4 + 2 / (n + 1)) * jnp.sqrt(1 - (1 - rates.sigma) ** (2 * generations))
        drift = fade(old.drift, rates.drift, step * steady)
        decay = rates.decay + ~steady * rates.rank_one * rates.drift * (2 - rates.drift)
        covariance = (
            decay * old.covariance + rates.rank_one * outer(drift, drift) + rates.rank_mu * moment
        )
        sigma = old.sigma * jnp.exp(jnp.minimum(rates.sigma / rates.damping * (length - 1), 1))
        sigma = jnp.minimum(sigma, _WIDEST * lax.rsqrt(jnp.max(covariance)))
        covariance = _keep_integers_moving(task, covariance, sigma)
        root = cholesky(covariance)
        mean = old.mean + old.sigma * step
        new = _Gaussian(mean, sigma, covariance, root, drift, whitened_drift, jnp.array(False))
        sound = jnp.isfinite(jnp.sum(root) + sigma)
        return select(sound, new, old.replace(broken=jnp.array(True)))

    def stalled(self, task: Task, run: Epoch) -> Array:
        assert self.size is not None
        patience = (100 << run.population.level) + int(100 * task.n**1.5 / self.size)
        return run.population.gaussian.broken | (run.idle > patience)  # type: ignore[no-any-return]


def _ranks(task: Task, scores: Point, index: Array, batches: Array) -> Array:
    """Return how many of a generation rank before each member of one batch. Ties go by position."""
    own = jax.tree.map(lambda a: row_at(a, index)[:, None], scores)
    position = jnp.arange(scores.fun.shape[1])

    def ahead(other: Array) -> Array:
        rivals = jax.tree.map(lambda a: row_at(a, other), scores)
        earlier = (other < index) | ((other == index) & (position < position[:, None]))
        return jnp.where(earlier, ~own.beats(task, rivals), rivals.beats(task, own))

    return count_in_blocks(batches, len(scores.fun), ahead)


def _keep_integers_moving(task: Task, covariance: Array, sigma: Array) -> Array:
    """Widen an integer's distribution if it would never leave its value."""
    if task.integer is None:
        return covariance
    cell = task.integer_mask / cube.integer_values(task)
    least = (cell * min(0.2, 2 / task.n) / sigma) ** 2
    return jnp.where(np.eye(task.n, dtype=bool), jnp.maximum(covariance, least), covariance)
