import optax

import globopt_jax as go

from .entry import Entry

ENTRIES = [
    Entry("bfgs", go.BFGS()),
    Entry("levenberg_marquardt", go.LevenbergMarquardt()),
    Entry("lbfgs", go.LBFGS()),
    Entry("steepest_descent", go.SteepestDescent()),
    Entry("random_directions", go.RandomDirections()),
    Entry("conjugate_gradient", go.ConjugateGradient()),
    Entry("partan", go.Partan()),
    Entry("newton", go.Newton()),
    Entry("bidirectional", go.Bidirectional()),
    Entry("broyden", go.Broyden()),
    Entry("dfp", go.DFP()),
    Entry("sr1", go.SR1()),
    Entry("golden_section", go.GoldenSection(), n=1),
    # The inner loops are those of optax's own line search.
    Entry("optax", go.Optax(optax.lbfgs()), open_loops=(3, 2)),
    # The best point within the tolerance on violation lies a little below the true minimum.
    Entry("penalty", go.Penalty(go.BFGS()), constrained=True, accuracy=1e-5),
    Entry("barrier", go.Barrier(go.BFGS()), constrained=True, accuracy=1e-5),
]
