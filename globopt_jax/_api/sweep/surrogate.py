"""A Gaussian process over the unit cube, with a Matérn 5/2 kernel (Rasmussen and Williams, 2006).

It runs in NumPy, because its sizes change with every trial and each new size would compile again.
"""

import dataclasses
import statistics
from collections.abc import Callable
from typing import Self

import numpy as np

_FIT_STEPS = 12
_LEAST_NOISE = 1e-7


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
            squares = np.column_stack([a, a**2 @ metric, np.ones(len(a))]) @ right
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


def smooth(kernel: Kernel, x: np.ndarray, y: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the posterior mean alone, which far from `x` is the mean of `y`."""
    covariance = kernel.against(x)
    weights = np.linalg.solve(covariance(x) + kernel.noise * np.eye(len(x)), y - y.mean())
    return y.mean() + covariance(points) @ weights  # type: ignore[no-any-return]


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
        root = np.linalg.cholesky(kernel.against(x)(x) + np.diag(noise))
        whiten = _invert_lower(root)
        white = whiten[: len(y), : len(y)] @ y
        self._covariance, self._noise = kernel.against(candidates), kernel.noise
        self._candidates, self._rows = candidates, len(x)
        self._factor = np.empty((len(x) + room, len(candidates)))
        factor = np.matmul(whiten, self._covariance(x), out=self._factor[: len(x)])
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


def _invert_lower(matrix: np.ndarray) -> np.ndarray:
    """Invert a triangular matrix by halves. NumPy's general inverse does eight times the work."""
    half = len(matrix) // 2
    if half < 16:
        return np.linalg.inv(matrix)
    inverse = np.zeros_like(matrix)
    inverse[:half, :half] = first = _invert_lower(matrix[:half, :half])
    inverse[half:, half:] = last = _invert_lower(matrix[half:, half:])
    inverse[half:, :half] = -last @ matrix[half:, :half] @ first
    return inverse
