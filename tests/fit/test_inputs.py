"""Data as users hold it gives the fit of clean data, or a message that names the cause."""

import datetime
import warnings

import h5py
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import globopt_jax as go
from globopt_jax._api.fit import arrays
from globopt_jax._backend.compat import enable_x64

from .common import BOUNDS, CUBE, T, assert_same, by_scipy, clean, decay, fit, picked, vector

ROWS = CUBE.reshape(12, -1)
CHECKERS = np.indices((3, 4)).sum(0) % 2 == 0


def labelled(values=CUBE):
    coords = {"row": [30, 20, 10], "column": list("abcd"), "time": T}
    return xr.DataArray(values, coords, ("row", "column", "time"))


def test_a_cube_gives_the_maps_that_scipy_gives_curve_by_curve():
    found = clean()
    assert found.names == ("s0", "tau", "floor") and found.shape == (3, 4)
    assert found.success.all() and (found.dof == 21).all() and not np.any(found.at_bound)
    for index in np.ndindex(3, 4):
        params, covariance = by_scipy(CUBE[index])
        np.testing.assert_allclose(vector(found.params)[index], params, rtol=1e-5)
        np.testing.assert_allclose(found.covariance[index], covariance, rtol=1e-4)
        np.testing.assert_allclose(vector(found.stderr)[index] ** 2, np.diag(covariance), rtol=1e-4)


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda a, d=d: a.astype(d) for d in ("u1", ">i2", ">f8", "f2", np.longdouble, object)),
        lambda a: a.astype(jnp.bfloat16),
        np.ndarray.tolist,
        np.asfortranarray,
        np.ma.masked_invalid,
        jnp.asarray,
        list,
    ],
)
def test_every_form_of_array_gives_the_same_fit(convert):
    assert_same(fit(convert(CUBE), convert(T)), clean())


@pytest.mark.parametrize("x", [range(10, 250, 10), tuple(T), pd.Series(T), T[None, None]])
def test_x_may_be_any_sequence(x):
    assert_same(fit(x=x), clean())


def test_samples_may_lie_along_any_axis():
    for axis in (0, 1, -2):
        y = np.moveaxis(CUBE, -1, axis)
        found = fit(y, axis=axis)
        assert_same(found, clean())
        np.testing.assert_array_equal(found.predict(), np.moveaxis(clean().predict(), -1, axis))


def test_one_curve_gives_numbers_and_none_gives_empty_maps():
    one = fit(CUBE[1, 2])
    assert_same(one, picked(clean(), (1, 2)))
    assert isinstance(one.params["tau"], float) and one.predict().shape == T.shape
    none = fit(CUBE[:0])
    assert none.covariance.shape == (0, 4, 3, 3) and none.predict(T).shape == (0, 4, 24)
    assert len(none.to_dataframe()) == 0 and "0 by 4 curves" in repr(none)


def test_missing_samples_are_left_out_however_they_are_marked():
    missing = np.random.default_rng(1).random(CUBE.shape) < 0.3
    found = fit(np.where(missing, np.nan, CUBE))
    params, covariance = by_scipy(CUBE[0, 0, ~missing[0, 0]], T[~missing[0, 0]])
    np.testing.assert_allclose(vector(found.params)[0, 0], params, rtol=1e-5)
    np.testing.assert_allclose(found.covariance[0, 0], covariance, rtol=1e-4)
    np.testing.assert_array_equal(found.dof, (~missing).sum(-1) - 3)
    masked = np.ma.array(np.where(missing, 255, CUBE).astype(np.uint8), mask=missing)
    table = pd.DataFrame(masked.astype(float).filled(np.nan).reshape(12, -1)).astype("Int64")
    for y in (masked, list(masked.reshape(12, -1)), table, np.where(missing, None, CUBE).tolist()):
        assert_same(fit(y), found)


def test_bad_curves_get_a_status_and_harm_no_other():
    y = CUBE.copy()
    y[0, 0], y[0, 1, 2:], y[0, 2, 5] = np.nan, np.nan, np.inf
    mask = np.ones((3, 4), bool)
    mask[0, 3] = False
    found = fit(y, mask=mask)
    few, invalid = go.Status.TOO_FEW_SAMPLES, go.Status.INVALID_INPUT
    assert found.status[0].tolist() == [few, few, invalid, go.Status.MASKED]
    assert np.isnan(vector(found.params)[0]).all() and not found.success[0].any()
    assert_same(picked(found, slice(1, None)), picked(clean(), slice(1, None)))
    assert "MASKED: 1." in found.message and "infinite sample" in repr(found)


def test_files_are_read_in_slabs_and_masked_curves_not_at_all(tmp_path, monkeypatch):
    class Watched:
        def __init__(self, array):
            self.array, self.shape, self.dtype = array, array.shape, array.dtype
            self.read = np.zeros(array.shape, bool)

        def __getitem__(self, slices):
            assert self.read[slices].size <= 2 * len(T)
            self.read[slices] = True
            return self.array[slices]

    monkeypatch.setattr(arrays, "_SLAB_BYTES", 2 * len(T) * 2)
    np.save(tmp_path / "cube.npy", CUBE.astype(">u2"))
    assert_same(fit(np.load(tmp_path / "cube.npy", mmap_mode="r")), clean())
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        file["y"], file["t"] = np.moveaxis(CUBE, -1, 0).astype(">u2"), T
        assert_same(fit(file["y"], file["t"], axis=0), clean())
        assert np.isnan(fit(file["y"], axis=0, mask=False).predict()).all()
        watched = Watched(file["y"])
        found = fit(watched, axis=0, mask=CHECKERS)
    np.testing.assert_array_equal(found.predict(), found.predict(T))  # The file is closed.
    assert_same(picked(found, CHECKERS), picked(clean(), CHECKERS))
    np.testing.assert_array_equal(watched.read.any(0), CHECKERS)


def test_changes_to_a_private_memory_map_are_kept(tmp_path):
    np.save(tmp_path / "cube.npy", np.zeros_like(CUBE))
    y = np.load(tmp_path / "cube.npy", mmap_mode="c")
    y[:] = CUBE
    assert_same(fit(y), clean())
    np.testing.assert_array_equal(y, CUBE)


def test_xarray_is_read_by_name_and_its_coordinates_come_back():
    y = labelled().transpose("row", "time", "column")
    y.coords["depth"] = (("column", "row"), np.arange(12).reshape(4, 3))
    mask = xr.DataArray(CHECKERS, y.isel(time=0).coords, ("row", "column")).T
    found = fit(y, "time", axis="time", mask=mask)
    tau = found.params["tau"]
    assert tau.dims == ("row", "column") and set(tau.coords) == {"row", "column", "depth"}
    assert tau.sel(row=10, column="c") == clean().params["tau"][2, 2]
    np.testing.assert_array_equal(found.success, CHECKERS)
    residuals = y - found.predict()
    assert residuals.dims == y.dims
    np.testing.assert_allclose((residuals**2).sum("time", skipna=False), found.chi2)
    assert found.predict(xr.DataArray([1.0, 2.0], dims="time")).shape == (3, 2, 4)
    dataset = found.to_xarray()
    xr.testing.assert_equal(dataset["tau_stderr"], found.stderr["tau"])
    variance = dataset.covariance.sel(parameter="tau", other_parameter="tau")
    np.testing.assert_allclose(variance, found.stderr["tau"] ** 2)
    assert found.to_dataframe().loc[(10, "c"), "tau"] == tau[2, 2]


def test_a_stacked_dimension_can_be_unstacked():
    found = fit(labelled().stack(pixel=("row", "column")), "time", axis="time")
    tau = found.params["tau"].unstack().reindex_like(labelled())
    np.testing.assert_array_equal(tau, clean().params["tau"])


def test_a_table_keeps_its_labels():
    table = pd.DataFrame(ROWS.T, pd.Index(T, name="t"), pd.Index(list("abcdefghijkl"), name="well"))
    found = fit(table, table.index, axis=0)
    assert_same(found, clean())
    frame = found.to_dataframe()
    pd.testing.assert_index_equal(frame.index, table.columns)
    assert frame.loc["b", "tau_stderr"] == clean().stderr["tau"][0, 1]
    assert frame["status"].tolist() == ["CONVERGED"] * 12
    assert found.to_xarray()["tau"].sel(well="b") == clean().params["tau"][0, 1]
    assert_same(fit(table["b"], table.index), picked(clean(), (0, 1)))


def test_labels_in_another_order_are_refused():
    with pytest.raises(ValueError, match=r"mask has the labels of y along axis 0, but in another"):
        fit(labelled(), mask=(labelled().isel(time=0) > 0).sortby("row"))
    with pytest.raises(ValueError, match=r"known\['floor'\] has the labels of y"):
        floor = pd.Series(np.arange(12.0))[::-1]
        fit(pd.DataFrame(ROWS), bounds={"s0": None, "tau": (5, 500)}, known={"floor": floor})


def test_sigma_broadcasts_and_means_what_it_does_in_curve_fit():
    sigma = np.linspace(1, 4, len(T))
    for absolute in (False, True):
        found = fit(sigma=sigma, absolute_sigma=absolute)
        params, covariance = by_scipy(CUBE[2, 1], sigma=sigma, absolute_sigma=absolute)
        np.testing.assert_allclose(vector(found.params)[2, 1], params, rtol=1e-5)
        np.testing.assert_allclose(found.covariance[2, 1], covariance, rtol=1e-4)
    assert_same(fit(np.moveaxis(CUBE, -1, 0), axis=0, sigma=sigma, absolute_sigma=True), found)
    np.testing.assert_allclose(fit(sigma=2).chi2, clean().chi2 / 4)
    with pytest.warns(RuntimeWarning, match="shape of one curve"):
        fit(np.tile(ROWS, (2, 1)).T, axis=0, sigma=sigma, time_limit=0)


def test_x_sigma_known_and_guess_may_differ_by_curve():
    def scaled(t, s0, tau, floor, gain):
        return gain * decay(t, s0, tau, floor)

    stretch, gain = np.arange(1.0, 13).reshape(3, 4) / 4, np.array([1, 2, 4, 8], np.uint8)
    x, y = T * stretch[..., None], CUBE * gain[:, None]
    x[1, 1, -4:] = np.nan
    options = {"sigma": gain[:, None], "known": {"gain": gain}, "guess": {"tau": 50 * stretch}}
    found = go.fit(scaled, x, y, BOUNDS, **options)
    wanted = vector(clean().params)
    wanted[1, 1] = by_scipy(CUBE[1, 1, :-4], T[:-4])[0]
    wanted[..., 1] *= stretch
    np.testing.assert_allclose(vector(found.params), wanted, rtol=1e-5)
    assert found.dof[1, 1] == 17
    part = go.fit(scaled, x, y, BOUNDS, **options, mask=~CHECKERS)
    assert_same(picked(part, ~CHECKERS), picked(found, ~CHECKERS))
    chi2 = np.nansum(((found.predict(x) - y) / gain[:, None]) ** 2, axis=-1)
    np.testing.assert_allclose(chi2, found.chi2)


def test_complex_images_with_a_tuple_of_axes_and_of_x():
    def wave(xy, k, amplitude):
        x, y = xy
        return (amplitude[0] + 1j * amplitude[1]) * jnp.exp(1j * k * (x + 2 * y))

    y, x = np.mgrid[:4, :6]
    k = np.array([0.3, 1.1, 2.5])
    images = (2 - 1j) * np.exp(1j * k * (x + 2 * y)[..., None])
    bounds = {"k": (0, 3), "amplitude": ([None, None], None)}
    found = go.fit(wave, (x, y), images, bounds, axis=(0, 1))
    assert found.names == ("k", "amplitude[0]", "amplitude[1]") and (found.dof == 45).all()
    np.testing.assert_allclose(found.params["k"], k, atol=1e-7)
    np.testing.assert_allclose(found.params["amplitude"], [[2, -1]] * 3, atol=1e-6)
    np.testing.assert_allclose(found.predict((x, y)), images, atol=1e-6)
    assert found.to_xarray()["amplitude"].shape == (3, 2)
    assert len(go.plot.fit(found, 1).child_axes) == 3


@pytest.mark.slow
def test_integers_stay_so_for_a_model_that_indexes_with_them():
    def grouped(x, level):
        return level[x]

    groups = np.arange(6, dtype=np.uint8) % 2
    found = go.fit(grouped, groups, [1, 5, 2, 6, 3, 7], {"level": (0, [10, 10])})
    np.testing.assert_allclose(found.params["level"], [2, 6])
    np.testing.assert_allclose(found.predict([1, 0]), [6, 2])


def test_durations_are_seconds():
    assert_same(fit(x=pd.to_timedelta(T, "s")), clean())


@pytest.mark.parametrize(
    "dates",
    [
        np.datetime64("2020-01-01") + np.arange(24),
        pd.date_range("2020", periods=24, tz="UTC"),
        [datetime.date(2020, 1, day) for day in range(1, 25)],
    ],
)
def test_dates_get_a_remedy(dates):
    with pytest.raises(TypeError, match=r"x holds dates.*t - t.min\(\)"):
        fit(x=dates)


def test_float32_mode_warns_of_lost_digits():
    with enable_x64(False):
        with warnings.catch_warnings(action="error"):
            fit(time_limit=0)
        with pytest.warns(RuntimeWarning, match="x loses its digits in float32"):
            fit(x=T + 1.7e9, time_limit=0)
        with pytest.warns(RuntimeWarning, match="y loses its digits"):
            fit(CUBE + 1e9, time_limit=0)
        with pytest.warns(RuntimeWarning, match="cannot hold the squares"):
            fit(CUBE * 1e-25, time_limit=0)
        with pytest.raises(ValueError, match=r"bounds\['tau'\].* is one number in float32"):
            fit(bounds=BOUNDS | {"tau": (1.7e9, 1.7e9 + 60)})


@pytest.mark.slow
def test_float32_mode_fits_float64_data():
    with enable_x64(False):
        found = fit()
    assert found.params["tau"].dtype == np.float32 and found.success.all()
    difference = vector(found.params) - vector(clean().params)
    assert np.all(abs(difference) < 0.05 * vector(clean().stderr))
