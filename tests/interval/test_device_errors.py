"""The pads against a device whose routines are as wrong as CUDA's documentation allows."""

import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from globopt_jax._backend.compat import enable_x64
from globopt_jax._backend.jaxprs import apply, replay
from globopt_jax.interval._arithmetic import arithmetic, elementary, special
from globopt_jax.interval._arithmetic.arithmetic import point

# Units in the last place from the correctly rounded result, in float32 and in float64: CUDA C++
# Programming Guide 13.0, section 17.1, tables 17 and 18. XLA divides and takes square roots in
# float32 without `-prec-div` and `-prec-sqrt`, and computes atan by atan2.
CUDA_ERRORS = {
    "div": (2, 0),
    "sqrt": (3, 0),
    "cbrt": (1, 1),
    "exp": (2, 1),
    "expm1": (1, 1),
    "log": (1, 1),
    "log1p": (1, 1),
    "sin": (2, 2),
    "cos": (2, 2),
    "tan": (4, 2),
    "asin": (2, 2),
    "acos": (2, 2),
    "atan": (3, 2),
    "atan2": (3, 2),
    "sinh": (3, 2),
    "cosh": (2, 1),
    "tanh": (2, 1),
    "asinh": (3, 3),
    "acosh": (4, 3),
    "atanh": (3, 2),
    "erf": (2, 2),
    "erfc": (4, 5),
}

mp = mpmath.mp.clone()
mp.prec = 120

# Each enclosure with its truth, and the range of its argument.
CASES = {
    **{
        name: (getattr(elementary, name), getattr(mp, name), span)
        for span, names in {
            (-9, 9): "exp expm1 sinh cosh tanh tan atan asinh erf erfc",
            (0, 1e6): "log sqrt cbrt",
            (-1, 1): "log1p asin acos atanh",
            (1, 1e3): "acosh",
        }.items()
        for name in names.split()
    },
    "reciprocal": (arithmetic.reciprocal, lambda x: 1 / x, (-9, 9)),
    "atan2": (lambda x: elementary.atan2(x, abs(x)), lambda x: mp.atan2(x, abs(x)), (-9, 9)),
    "xlogx": (elementary.xlogx, lambda x: x * mp.log(x), (0, 3)),
    "logaddexp": (
        lambda x: elementary.logaddexp(x, -x),
        lambda x: mp.log(2 * mp.cosh(x)),
        (-9, 9),
    ),
    "pow": (lambda x: elementary.real_power(x, x), lambda x: x**x, (0, 20)),
}
SPECIAL_CASES = {
    "lgamma": (special.lgamma, lambda x: mp.log(abs(mp.gamma(x))), (-9, 30)),
    "digamma": (functools.partial(special.polygamma, 0), mp.digamma, (-9, 30)),
    "erfinv": (special.erfinv, mp.erfinv, (-1, 1)),
    "exprel": (functools.partial(special.exprel, 0), lambda x: mp.expm1(x) / x, (-30, 30)),
    "sinc": (functools.partial(special.sinc, 0), mp.sinc, (-30, 30)),
    "kummer": (
        functools.partial(special.kummer, Fraction(1, 2), Fraction(1)),
        lambda z: mp.hyp1f1(0.5, 1, -z),
        (0, 200),
    ),
}


def misses(cases, dtype, exaggeration=1):
    """The cases in which an enclosure loses the truth, with all errors added to the CPU's own."""
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    points = [rng.uniform(*span, 40).astype(dtype) for *_, span in cases.values()]

    def with_errors(sign, equation, inputs):
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            return replay(inner.jaxpr, inner.consts, inputs, functools.partial(with_errors, sign))
        outputs = apply(equation, inputs)
        ulps = CUDA_ERRORS.get(equation.primitive.name, (0, 0))[dtype is np.float64] * exaggeration
        return [y + sign * (ulps * eps) * jnp.abs(y) for y in outputs] if ulps else outputs

    def enclose(points, sign):
        exact = lambda points: [
            f(point(x)) for (f, *_), x in zip(cases.values(), points, strict=True)
        ]
        closed = jax.make_jaxpr(exact)(points)
        return replay(closed.jaxpr, closed.consts, points, functools.partial(with_errors, sign))

    with enable_x64(dtype is np.float64):
        both = jax.jit(jax.vmap(enclose, (None, 0)))(points, np.array([-1, 1], dtype))
    lower, upper = np.array(both[::2], float).max(axis=1), np.array(both[1::2], float).min(axis=1)
    rows = zip(cases.items(), points, lower.tolist(), upper.tolist(), strict=True)
    return {
        name
        for (name, (_, truth, _)), *columns in rows
        for x, low, high in zip(*columns, strict=True)
        if not low <= truth(mp.mpf(float(x))) <= high
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "cases",
    [CASES, pytest.param(SPECIAL_CASES, marks=pytest.mark.slow)],
    ids=["elementary", "special"],
)
def test_the_pads_cover_the_documented_errors(cases, dtype):
    assert misses(cases, dtype) == set()


def test_larger_errors_would_be_seen():
    cases = {name: CASES[name] for name in ("exp", "reciprocal", "xlogx")}
    assert misses(cases, np.float32, exaggeration=50) == set(cases)
