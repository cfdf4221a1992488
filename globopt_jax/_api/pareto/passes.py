"""Where each pass aims, given what the earlier ones found.

A pass returns an aim for each of `runs` runs, and how many of them it wants. The first two find
the ends, the third surveys the front between them, and the last two even out the spacing.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.sobol import sobol
from .found import View, distances, finest_trade
from .scalar import Aim

Plan = tuple[Aim, Array]

SURVEY = 2


def passes(m: int, n_points: int, runs: int) -> list[Callable[[View], Plan]]:
    """Return the passes for m objectives, in order."""
    rest = (_across, _along_curve, _into_gaps) if m == 2 else (_fan, _over_surface, _over_surface)
    return [lambda view, plan=plan: plan(view, n_points, runs) for plan in (_least, _ends, *rest)]  # type: ignore[misc]


def _sums(view: View, tilts: np.ndarray, runs: int) -> Plan:
    """Aim at weighted sums of the objectives."""
    tilt = jnp.asarray(np.resize(tilts, (runs, tilts.shape[1])), view.extent.dtype) / view.extent
    return Aim(0 * tilt, tilt, jnp.broadcast_to(view.ideal, tilt.shape)), jnp.int32(len(tilts))


def _rays(view: View, through: Array, count: Array | int, directions: Array | float = 1.0) -> Plan:
    """Aim along rays, given in the view's units."""
    unit = jnp.broadcast_to(1 / view.extent, through.shape)
    tilt = 10 * finest_trade(unit) * unit
    return Aim(unit / directions, tilt, view.ideal + through * view.extent), jnp.int32(count)


def _least(view: View, n_points: int, runs: int) -> Plan:
    """Minimize each objective alone, which gives the scales."""
    return _sums(view, np.eye(len(view.ideal)), runs)


def _ends(view: View, n_points: int, runs: int) -> Plan:
    """Break the ties among those minima. Also give up each objective alone, to find the corners."""
    alone = np.eye(len(view.ideal))
    tilts = alone if len(alone) == 2 else np.concatenate([alone, 1 - alone])
    return _sums(view, tilts + 100 * finest_trade(view.ideal), runs)


def _across(view: View, n_points: int, runs: int) -> Plan:
    """Send parallel rays through the chord between the two ends."""
    along = jnp.linspace(0, 1, runs, dtype=view.ideal.dtype)
    return _rays(view, jnp.stack([along, 1 - along], axis=1), runs)


def _along_curve(view: View, n_points: int, runs: int) -> Plan:
    """Space the rays evenly along the surveyed curve, leaving out its gaps."""
    left, right, real = _links(view)
    lengths = distances(left, right)
    # Each ray that meets the front lands one step further across. A longer step is a gap.
    across = jnp.sum(jnp.abs(right - left) * view.extent / view.earlier, axis=1)
    solid = real & (across < 1.1 * 2 / (runs - 1))
    lengths = jnp.where(solid, lengths, 0)
    reached = jnp.cumsum(lengths)
    wanted = jnp.arange(1, runs + 1, dtype=left.dtype) / max(n_points - 1, 1) * reached[-1]
    link = jnp.minimum(jnp.searchsorted(reached, wanted), len(lengths) - 1)
    back = (reached[link] - wanted) / jnp.where(lengths[link] > 0, lengths[link], 1)
    through = right[link] + jnp.clip(back, 0, 1)[:, None] * (left - right)[link]
    return _rays(view, through, jnp.where(reached[-1] > 0, max(n_points - 2, 0), 0))


def _into_gaps(view: View, n_points: int, runs: int) -> Plan:
    """If points are lacking, as on a front of separate points, look in the widest gaps.

    A ray through the corner between two neighbours meets any point that lies between them.
    """
    left, right, real = _links(view)
    widest = jnp.argsort(-jnp.where(real, distances(left, right), 0))[:runs]
    lacking = jnp.sum(view.spread(n_points)[1]) < n_points
    count = jnp.where(lacking, jnp.minimum(jnp.sum(real), runs), 0)
    return _rays(view, jnp.maximum(left, right)[widest], count)


def _links(view: View) -> tuple[Array, Array, Array]:
    """Return each point of a curve, the next one, and whether both exist and differ."""
    order = jnp.argsort(jnp.where(view.kept, view.points[:, 0], jnp.inf))
    left, right = view.points[order[:-1]], view.points[order[1:]]
    return left, right, view.kept[order[1:]] & (distances(left, right) > finest_trade(left))


def _fan(view: View, n_points: int, runs: int) -> Plan:
    """Send rays from the ideal point in all directions, which reach a front of any shape."""
    m = len(view.ideal)
    cuts = jnp.sort(sobol(runs, m - 1).astype(view.ideal.dtype), axis=1)
    shares = jnp.diff(cuts, axis=1, prepend=0.0, append=1.0)
    return _rays(view, jnp.zeros_like(shares), runs, m * shares + 0.02)


def _over_surface(view: View, n_points: int, runs: int) -> Plan:
    """Join the known points to their neighbours, and aim at an even pick from that mesh."""
    m = len(view.ideal)
    rows, real = view.spread(2 * runs)
    nodes = view.points[rows]
    apart = jnp.where(real, distances(nodes[:, None], nodes), jnp.inf)
    neighbours = lax.top_k(-apart, 2 * m + 1)[1]
    fractions = jnp.array([0.2, 0.35, 0.5], nodes.dtype)[:, None, None, None]
    mesh = (nodes[:, None] + fractions * (nodes[neighbours] - nodes[:, None])).reshape(-1, m)
    joined = jnp.tile((real[:, None] & real[neighbours]).ravel(), len(fractions))
    rows, real = view.replace(points=mesh, kept=joined).spread(runs)
    return _rays(view, mesh[rows], jnp.minimum(jnp.sum(real), n_points))
