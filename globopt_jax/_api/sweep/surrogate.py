"""A Gaussian process over the unit cube, with a Matérn 5/2 kernel (Rasmussen and Williams, 2006).

It runs in NumPy, because its sizes change with every trial and each new size would compile again.
"""

import dataclasses
import math
import statistics
from collections.abc import Callable
from typing import Self

import numpy as np

_FIT_STEPS = 12
_LEAST_NOISE = 1e-7
# OpenBLAS wakes its threads for larger products and factors. At these sizes they save nothing, and
# they then spin on the cores that train the trials.
_TILE_PRODUCTS = 2**18
_BLOCK = 48


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A length for each coordinate, and the noise as a fraction of the signal's variance.

    Along a coordinate that is not `ordered`, all unequal values are a unit apart. An absent
    parameter, which is NaN, is put at the centre of its range, or apart from every option. So it
    adds no distance between trials that both lack it.
    """

    ordered: np.ndarray
    lengths: np.ndarray
    noise: float

    def against(self, b: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that gives the covariance of its rows with those of `b`."""
        b = _filled(b, self.ordered)
        weights, unordered = 5 / self.lengths**2, np.flatnonzero(~self.ordered)
        metric = np.where(self.ordered, weights, 0)
        # The weighted sum of (a - b)**2, expanded, is one product of matrices.
        right = np.vstack([-2 * metric[:, None] * b.T, np.ones(len(b)), b**2 @ metric])

        def covariance(a: np.ndarray) -> np.ndarray:
            a = _filled(a, self.ordered)
            squares = _product(np.column_stack([a, a**2 @ metric, np.ones(len(a))]), right)
            for k in unordered:
                squares += weights[k] * (a[:, k, None] != b[:, k])
            # In place, since a new array of this size costs more than the arithmetic on it.
            r = np.sqrt(np.abs(squares, out=squares))
            squares /= 3
            squares += r
            squares += 1
            squares /= np.exp(r, out=r)
            return squares  # type: ignore[no-any-return]

        return covariance

    @classmethod
    def usual(cls, ordered: np.ndarray, noise: float) -> Self:
        """Return the kernel with the lengths that are expected before any data are seen."""
        return cls(ordered, np.where(ordered, 0.3 * np.sqrt(len(ordered)), 1.5), noise)

    @classmethod
    def fit(cls, x: np.ndarray, y: np.ndarray, ordered: np.ndarray) -> Self:
        """Maximize the posterior of lengths and noise by Rprop (Riedmiller and Braun, 1993)."""
        count, n = x.shape
        x = _filled(x, ordered)
        gaps = x[:, None] - x[None]
        gaps = np.where(ordered, gaps**2, gaps != 0).reshape(-1, n)
        prior = cls.usual(ordered, 1e-3)
        usual = np.log(np.append(prior.lengths, prior.noise))
        spread = np.append(np.ones(n), 3)
        logs, steps, previous = usual, spread / 2, np.zeros(n + 1)
        for _ in range(_FIT_STEPS):
            weights, noise = 5 * np.exp(-2 * logs[:n]), np.exp(logs[n])
            r = np.sqrt(gaps @ weights).reshape(count, count)
            decay = np.exp(-r)
            inverse = np.linalg.inv(
                (1 + r + r**2 / 3) * decay + (noise + _LEAST_NOISE) * np.eye(count)
            )
            alpha = inverse @ y
            # Twice the derivative of the log likelihood by the matrix, at the best amplitude.
            pull = np.outer(alpha, alpha) * count / max(y @ alpha, 1e-12) - inverse
            by_length = (pull * (1 + r) * decay).ravel() @ gaps * weights / 3
            slope = np.append(by_length, noise * np.trace(pull)) / 2 - (logs - usual) / spread**2
            steps = steps * np.where(slope * previous < 0, 0.5, 1.1)
            logs, previous = logs + steps * np.sign(slope), slope
        return cls(ordered, np.exp(logs[:n]), np.exp(logs[n]) + _LEAST_NOISE)


def _filled(x: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(x), 0.5 * ordered, x)


class Regression:
    """A posterior that can be read at any points. Far from `x`, its mean is that of `y`."""

    def __init__(self, kernel: Kernel, x: np.ndarray, y: np.ndarray) -> None:
        self._covariance, self._level = kernel.against(x), y.mean()
        self._whiten = _whitener(self._covariance(x) + kernel.noise * np.eye(len(x)))
        self._weights = self._whiten.T @ (self._whiten @ (y - self._level))
        self._amplitude = y.std()

    def mean(self, points: np.ndarray) -> np.ndarray:
        return self._level + self._covariance(points) @ self._weights  # type: ignore[no-any-return]

    def lower_bound(self, points: np.ndarray, deviations: float) -> np.ndarray:
        covariance = self._covariance(points)
        factor = _product(covariance, self._whiten.T)
        variance = np.maximum(1 - np.einsum("ij,ij->i", factor, factor), 0)
        mean = self._level + covariance @ self._weights
        return mean - deviations * self._amplitude * np.sqrt(variance)  # type: ignore[no-any-return]


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace values by the quantiles of a normal distribution that have the same ranks."""
    ordered = np.sort(values)
    ranks = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2
    return np.array(list(map(statistics.NormalDist().inv_cdf, (ranks / len(values)).tolist())))


class Posterior:
    """The mean and deviation at some candidates, given values `y` at the leading rows of `x`.

    `doubts` adds to the noise of each value. The other rows, and those that `expect` adds, are
    trials under way. They lower the deviation near them, which spreads a batch out
    (Desautels et al., 2014).
    """

    def __init__(
        self,
        kernel: Kernel,
        x: np.ndarray,
        y: np.ndarray,
        doubts: np.ndarray,
        candidates: np.ndarray,
        room: int,
    ) -> None:
        noise = kernel.noise + np.pad(doubts, (0, len(x) - len(y)))
        whiten = _whitener(kernel.against(x)(x) + np.diag(noise))
        white = whiten[: len(y), : len(y)] @ y
        self._covariance, self._noise = kernel.against(candidates), kernel.noise
        self._candidates, self._rows = candidates, len(x)
        self._factor = np.empty((len(x) + room, len(candidates)))
        factor = self._factor[: len(x)] = _product(whiten, self._covariance(x))
        self._variance = 1 - np.einsum("ij,ij->j", factor, factor)
        self._amplitude = np.sqrt(np.mean(white**2)) or 1.0
        self.mean = white @ self._factor[: len(y)]

    @property
    def deviation(self) -> np.ndarray:
        return self._amplitude * np.sqrt(np.maximum(self._variance, 0))  # type: ignore[no-any-return]

    def expect(self, index: int) -> None:
        """Count one candidate as under way."""
        factor = self._factor[: self._rows]
        row = self._covariance(self._candidates[index, None])[0] - factor[:, index] @ factor
        row /= np.sqrt(max(self._variance[index], 0) + self._noise)
        self._factor[self._rows] = row
        self._variance -= row**2
        self._rows += 1


def _whitener(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse of the Cholesky factor, by halves."""
    if len(matrix) <= _BLOCK:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    half, inverse = len(matrix) // 2, np.zeros_like(matrix)
    inverse[:half, :half] = first = _whitener(matrix[:half, :half])
    corner = _product(matrix[half:, :half], first.T)
    inverse[half:, half:] = last = _whitener(
        matrix[half:, half:] - _product(corner, corner.T.copy())
    )
    inverse[half:, :half] = -_product(last, _product(corner, first))
    return inverse


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply two matrices in tiles that are small enough for one thread."""
    side = math.isqrt(_TILE_PRODUCTS // len(b))
    product = np.empty((len(a), b.shape[1]))
    for i in range(0, len(a), side):
        for j in range(0, b.shape[1], side):
            np.matmul(a[i : i + side], b[:, j : j + side], out=product[i : i + side, j : j + side])
    return product
