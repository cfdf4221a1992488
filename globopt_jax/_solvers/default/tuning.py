"""The constants of `BasinSearch`.

They were fitted on the catalogue in `problems`, on BBOB in 2, 5 and 10 variables, on 42 instances
of MINLPLib, and on fits of peaks, decays and sinusoids. The rotated landscapes of
`benchmarks/landscapes.py` were kept out, and `scripts/bench stopping` reports them apart.
"""

from typing import TypeVar

from jax import Array

# A number of variables.
N = TypeVar("N", int, Array)

# Rounds

BLOCK = 32
"""The candidates that a round screens, and the first population of CMA-ES."""
OPENING_ROUNDS = 8
"""Rounds that look at the whole box before any hop."""

# The share of the rounds that a move gets is in proportion to `prior * (1 + REWARD * rate)`, where
# `rate` is a moving average of how often it has found a lower minimum.

PRIORS = {
    "anywhere": 2,
    "along_axis": 1.5,
    "near_on_axis": 1,
    "around": 1.5,
    "by_analogy": 1,
    "between": 0.5,
    "uniform": 1.5,
}
CONSTRAINED_PRIORS = PRIORS | {"uniform": 2, "unscreened": 2}
REWARD = 12.0
RATE_STEP = 0.15

# Candidates

DECADES_AT_ZERO = 6
"""How far below its bound a range that includes zero is sampled by magnitude."""
BY_MAGNITUDE_ONE_SIGN = 0.7
BY_MAGNITUDE_OTHERWISE = 0.2
"""The shares of coordinates that are sampled by magnitude and not evenly."""
NEAR_SPAN = (0.02, 0.25)
"""The range of half-lengths, in local scales, of a scan near the origin."""
SEVERITY = (0.3, 30.0)
"""The range from which each round draws the weight of violations against values."""
INTEGERS_MOVED = 1.5
"""How many integers a hop changes, on average."""
FORCED_INTEGER_MOVES = 0.7
"""The share of hops that must change an integer."""
INTEGER_AXIS_CANDIDATES = 0.3
"""The share of points along an integer axis that may be a start although they are no dip."""

# Hops, in multiples of the local scale

FIRST_RADIUS = 0.1
MAX_RADIUS = 0.5
RADIUS_GROWTH = 1.5
RADIUS_SHRINKAGE = 0.7
"""The radius grows when a hop falls back into its basin, and shrinks when it leaves in vain."""
ORIGIN_VIOLATION_GAIN = 0.99
"""The factor by which a violation must fall to move the origin."""
AXIS_DELAY = 4
"""How many times longer an axis waits for its next scan if this one led nowhere."""


def hopping_rounds(n: N) -> N:
    """Rounds without a lower minimum after which to leave an origin, for n free variables."""
    return 16 + 2 * n + n**2 // 7


def revisiting_rounds(n: N) -> N:
    """Rounds of hops from the best minimum, each time that a search has returned to it."""
    return 2 * n


# Descents

GLOBAL_REACH = 0.1
POLISH_REACH = 1e-3
"""The length of the first step from a point anywhere in the box, and from one of CMA-ES."""
HOP_REACH = 0.25
MAX_HOP_REACH = 0.5 / BLOCK
"""The same after a hop, as a share of its radius, and its limit."""
JOIN_RADIUS = 0.03
JOIN_CONTRACTION = 0.2
"""A descent has joined a known minimum when it is within this radius of it, and its next step
would leave this share of the distance or less."""
HOPELESS_MARGIN = 10
HOPELESS_STEPS = 5
ACCELERATION = 2
"""A descent is hopeless when, so many steps in a row, its gain has grown by less than this factor
and would not reach the value to beat in `HOPELESS_MARGIN` times its allowance of steps."""


def finishing_steps(n: N) -> N:
    """The steps that a hopeless descent still gets if its minimum is of interest."""
    return 8 + 2 * n


# Trees of branch and bound

FIRST_NODES = 8
NODES_PER_INTEGER = 4
NODES_PER_ROUND = 2
"""A tree in which all integers are free grows by this many nodes with each round."""
NODES_ALONE = 10_000
"""The limit of a tree that is the whole search, from a start without bounds."""
WAITING_NODES = 24
"""The most nodes that wait their turn. Any more are dropped."""
NODES_AS_A_ROUND = 2
MANY_INTEGERS = 10
"""How many nodes the stopping rule counts as one round, where many integers make trees costly."""
RESTING_STEP = 1e-4
CLEARLY_FRACTIONAL = 0.01
"""A node is split once its steps are this short, if an integer is this far from whole."""
HELD_SHARE = (-0.6, 1.4)
"""The range from which a round draws the share of integers to hold, clipped to [0, 1]."""

# CMA-ES

EVOLUTION_SIZES = (4, 100)
"""Hopping does as well in fewer variables, and more would take too long."""
DOUBLINGS = 4
RUGGED_MINIMA = 8
"""How many distinct minima mark a problem as rugged."""
EVOLUTION_RATIO = 0.7
LEADING_EVOLUTION_RATIO = 3.0
"""Its evaluations for each one of hopping, and the same while it holds the best value."""
TRAILING_WIDTH = 0.03
TRAILING_SPREADS = 1.0
"""A run ends once its population spans this share of the box, if it trails the best value by so
many times the spread of its own values."""


def evolution_delay(n: N) -> N:
    """The evaluations that hopping gets first."""
    return 2_000 + 200 * n


def idle_generations(n: N) -> N:
    """Generations without a lower value after which a run ends."""
    return 20 + 3 * n


# Stopping

SAME_VALUE = 1e-7
"""Values are equal if they differ by less than this share of the height of the best start."""
SAME_LEVEL = 1e-2
SAME_PLACE = 1e-2
"""Two ends count as one minimum if their heights above the best value agree to this share, and
their places to this share of the box."""
TRACKED_MINIMA = 64
LISTABLE_MINIMA = 10
"""The most minima that the search tries to find all of."""
SUSPECTED_MINIMA = 1
"""Minima assumed beyond those found, under constraints, whose corners make small basins."""
VIOLATION_GAIN = 0.9
"""The factor by which a violation must fall to count as progress."""


def infeasible_rounds(n: N) -> N:
    """Rounds without progress after which to give up on finding a feasible point."""
    return 100 + 10 * n
