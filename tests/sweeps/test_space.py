import functools

import jax
import numpy as np
import pytest

import globopt_jax as go
from globopt_jax._api.sweep.space import Space, label


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: go.Uniform(1, 0), "Swap"),
        (lambda: go.Uniform(0, np.inf), "finite"),
        (lambda: go.Uniform(np.nan, 1), "finite"),
        (lambda: go.Uniform("0", "1"), "numbers"),
        (lambda: go.LogUniform(0, 1), "positive"),
        (lambda: go.Integer(0, 8, log=True), "positive"),
        (lambda: go.Integer(0.5, 3), "whole"),
        (lambda: go.Integer(0, 2**40), "32 bits"),
        (lambda: go.Choice([]), "at least one"),
        (lambda: go.Choice("abc"), "list"),
        (lambda: go.Choice({1, 2}), "list"),
        (lambda: go.Choice([1, 2, 1.0]), "twice"),
        (lambda: go.Choice(["a", "b"], static=False), "must be static"),
        (lambda: go.Study({}), "dict of parameters"),
        (lambda: go.Study({"rate": (0, 1)}), "'rate'"),
        (lambda: go.Study({1: go.Uniform(0, 1)}), "string"),
    ],
)
def test_a_bad_space_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_the_cube_covers_each_range_evenly():
    space = Space(
        {
            "a": go.Uniform(-1e308, 1e308),
            "b": go.LogUniform(1e-6, 1),
            "c": go.Integer(-1, 2),
            "d": go.Choice([64, 8, 16]),
            "e": go.Integer(1, 1000, log=True),
        }
    )
    unit = np.tile((np.arange(1200) + 0.5)[:, None] / 1200, 5)
    codes = space.from_unit(unit)
    a, b, c, d, e = np.array([list(space.params(row).values()) for row in codes]).T
    np.testing.assert_allclose(a / 1e308, 2 * unit[:, 0] - 1, atol=1e-12)
    np.testing.assert_allclose(np.log10(b), 6 * unit[:, 0] - 6)
    np.testing.assert_array_equal(c, np.repeat([-1, 0, 1, 2], 300))
    np.testing.assert_array_equal(d, np.repeat([8, 16, 64], 400))
    assert np.median(e) == 22  # The geometric mean of 0.5 and 1000.5.
    np.testing.assert_allclose(space.from_unit(space.to_unit(codes))[:, 1:], codes[:, 1:])
    corners = space.from_unit(np.array([[0.0] * 5, [1.0] * 5]))
    assert [space.codes(space.params(row)) for row in corners] == list(map(tuple, corners))


def test_only_what_may_set_a_shape_is_static_by_default():
    assert go.Choice([16, 32]).static
    assert go.Choice([jax.nn.relu, None]).static
    assert not go.Choice([0, 0.5]).static
    assert not go.Integer(1, 3).static


def test_labels_hold_nothing_of_one_process():
    options = [jax.nn.relu, object(), functools.partial(max, 1), {"b", "a"}, np.arange(2)]
    assert list(map(label, options)) == ["relu", "object", "max(1, {})", "{'a', 'b'}", "(0, 1)"]
