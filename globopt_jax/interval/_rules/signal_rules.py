"""Convolutions and Fourier transforms, as the sums that define them."""

import functools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from .._programs import operations as ops
from .._programs.graph import Graph, Node
from .array_rules import ArrayRule, dot
from .complex_rules import Pair, cast
from .terms import (
    Complex,
    Term,
    UnsupportedPrimitiveError,
    derived,
    lift,
    map_terms,
    parts,
    partwise,
    term_array,
)


def _convolve(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    params, aval = eqn.params, eqn.outvars[0].aval
    shape, dtype = aval.shape, aval.dtype  # type: ignore[attr-defined]
    *specs, out_spec = params["dimension_numbers"]
    as_result = functools.partial(cast, old=eqn.invars[0].aval.dtype, new=dtype)  # type: ignore[attr-defined]
    # The axes become: batch or output feature, input feature, and then space.
    signal, kernel = (
        map_terms(as_result, lift(graph, x)).transpose(spec)
        for x, spec in zip(operands, specs, strict=True)
    )
    result = np.empty(shape, object)
    view = result.transpose(out_spec)
    graph.require_room(result.size * math.prod(kernel.shape[1:]))
    taps = np.array(list(np.ndindex(kernel.shape[2:])), int)
    offsets = taps * params["rhs_dilation"] - [low for low, _ in params["padding"]]
    per_group, features = len(kernel) // params["feature_group_count"], kernel.shape[1]
    # XLA may fill in zeros, which a NaN spoils: for padding, and for dilation and groups.
    is_plain = {
        *params["lhs_dilation"],
        *params["rhs_dilation"],
        params["feature_group_count"],
    } == {1}
    anywhere = _maybe_nan(graph, [*signal.flat, *kernel.flat])
    for batch, feature, *position in np.ndindex(view.shape):
        spread = np.multiply(position, params["window_strides"]) + offsets
        places, between = np.divmod(spread, params["lhs_dilation"])
        inside = np.all((between == 0) & (places >= 0) & (places < signal.shape[2:]), axis=1)
        group = signal[batch, feature // per_group * features :][:features]
        weights = kernel[feature].reshape(features, len(taps))
        total: Any = dot(
            graph, group[:, *places[inside].T].ravel(), weights[:, inside].ravel(), dtype
        )
        maybe = _maybe_nan(graph, weights[:, ~inside].flat) if is_plain else anywhere
        view[batch, feature, *position] = partwise(
            lambda x, c=maybe: derived(x.node, [x], c), total
        )
    return [result]


def _maybe_nan(graph: Graph, scalars: Iterable[Term | Complex]) -> Node:
    """The condition for a result that a NaN among these may spoil, or may not."""
    conditions = (c for x in scalars for part in parts(x) for c in part.domain)
    return ops.select(ops.all_of(graph, conditions), 1, ops.undecided(graph))


def _root_of_unity(graph: Graph, turns: Fraction) -> Pair:
    """`exp(2j * pi * turns)`, which is exact at each quarter."""
    turns %= 1
    if (4 * turns).denominator == 1:
        exact = 1j ** int(4 * turns)
        return Pair(graph.constant(exact.real), graph.constant(exact.imag))
    angle = ops.pi(graph) * (2 * turns.numerator) / turns.denominator
    return Pair(ops.COS(angle), ops.SIN(angle))


def _fft(graph: Graph, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    kind, (length, *others) = eqn.params["fft_type"].name, eqn.params["fft_lengths"]
    if others:
        raise UnsupportedPrimitiveError("Its rule covers a transform along one axis.")
    x, shape = lift(graph, operands[0]), eqn.outvars[0].aval.shape  # type: ignore[attr-defined]
    graph.require_room(4 * x.size * shape[-1])
    is_inverse = kind in ("IFFT", "IRFFT")
    turn = Fraction(1 if is_inverse else -1, length)
    roots = [_root_of_unity(graph, k * turn) for k in range(length)]

    def coefficient(row: np.ndarray, k: int) -> Term | Complex:
        total = Pair(graph.zero, graph.zero)
        for j, element in enumerate(row):
            a, b = [*(part.node for part in parts(element)), graph.zero][:2]
            root = roots[j * k % length]
            term = Pair(a * root.a - b * root.b, a * root.b + b * root.a)
            # A real signal has the conjugate of each inner coefficient too.
            total += term * (2 if kind == "IRFFT" and 0 < 2 * j < length else 1)
        total = total * (1 / graph.constant(length)) if is_inverse else total
        # Which results a NaN reaches depends on the algorithm.
        result = total.on([], _maybe_nan(graph, row))
        return result.real if kind == "IRFFT" else result

    return [
        term_array((coefficient(x[place[:-1]], place[-1]) for place in np.ndindex(shape)), shape)
    ]


RULES: dict[str, ArrayRule] = {"conv_general_dilated": _convolve, "fft": _fft}
