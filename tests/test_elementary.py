"""The replacements that let a small loop be one kernel, against the original operations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.testing import assert_allclose

from globopt_jax._backend.elementary import in_elementary_operations
from globopt_jax._backend.jaxprs import equations
from globopt_jax._backend.rewriting import Rewriting

RNG = np.random.default_rng(0)


def assert_replaced(function, names, *cases):
    rewritten = jax.jit(lambda *a: Rewriting(in_elementary_operations).call(function, *a))
    left = {e.primitive.name for e in equations(rewritten.trace(*cases[0]).jaxpr.jaxpr)}
    assert not left & set(names)
    original = jax.jit(function)
    for inputs in cases:
        pairs = zip(*(jax.tree.leaves(f(*inputs)) for f in (rewritten, original)), strict=True)
        for found, expected in pairs:
            assert found.dtype == expected.dtype
            assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def test_scatters_within_and_beyond_the_array():
    def write(array, i, row):
        return (
            array.at[i].set(row),
            array.at[i].add(row, mode="clip"),
            array.at[1, i].set(row[0]),
            jax.vmap(lambda a: a.at[i].add(row[1]))(array),
        )

    array, row = jnp.asarray(RNG.normal(size=(4, 3))), RNG.normal(size=3)
    cases = [(array, i, row) for i in (0, 2, 3, 7, -1, -9)]
    assert_replaced(write, ["scatter", "scatter-add"], *cases)


def test_products():
    products = lambda a, b: (
        a[0] @ b[0],
        jnp.einsum("bij,bjk->bik", a, b),
        jnp.tensordot(a, b.T, 0),
    )
    assert_replaced(products, ["dot_general"], [RNG.normal(size=s) for s in [(2, 3, 4), (2, 4, 5)]])


def test_factors_of_regular_and_singular_matrices():
    def factor(matrices):
        lu, pivots, order = lax.linalg.lu(matrices)
        return lu, pivots, order, lax.linalg.lu_pivots_to_permutation(pivots, 5)

    matrices = RNG.normal(size=(3, 5, 5))
    matrices[1, :, 2], matrices[2, 0, 0] = 0, 0
    assert_replaced(factor, ["lu", "lu_pivots_to_permutation"], [matrices])


def test_triangular_solves():
    def solve(matrix, sides):
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        flags = (dict(zip(names, f, strict=True)) for f in itertools.product([0, 1], repeat=4))
        options = [{name: bool(flag) for name, flag in each.items()} for each in flags]
        oriented = lambda option: sides if option["left_side"] else sides.mT
        return [lax.linalg.triangular_solve(matrix, oriented(o), **o) for o in options]

    inputs = RNG.normal(size=(2, 4, 4)) + 3 * np.eye(4), RNG.normal(size=(2, 4, 3))
    assert_replaced(solve, ["triangular_solve"], inputs)
