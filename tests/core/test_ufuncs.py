import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import support
import tweedie_core as core
from tweedie_core import ufuncs

Y = np.array([0, 0.5, 1, 5, 9, 20])
RIGHT = support.marginal_logpdf(Y, 2, 3, 1.5)


def arguments(name, x):
    rest = {"joint_logpdf": (1, 2, 3), "unit_deviance": (2,), "expected_count": (3,)}
    return x, *rest.get(name, (2, 3)), 1.5


@pytest.mark.parametrize("name", ufuncs.__all__)
@pytest.mark.parametrize("size", [1, 40, 1700])
def test_each_gives_what_the_array_function_gives(name, size):
    ufunc, x = getattr(ufuncs, name), np.linspace(0.1, 0.9, size, dtype=np.float32)
    given = arguments(name, x.astype(float))
    right = np.exp(core.logpdf(*given)) if name == "pdf" else getattr(core, name)(*given)
    assert isinstance(ufunc, np.ufunc)
    assert pickle.loads(pickle.dumps(ufunc)) is ufunc
    np.testing.assert_allclose(ufunc(*given), right, rtol=1e-15)
    single = ufunc(*arguments(name, x))
    assert single.dtype == np.float32
    np.testing.assert_array_equal(single, right.astype(np.float32))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("copies", [1, 500])
def test_out_where_and_strides(dtype, copies):
    y, right = np.tile(Y, copies).astype(dtype), np.tile(RIGHT, copies)
    close = {"rtol": 10 * np.finfo(dtype).resolution}
    spaced = np.zeros(2 * y.size, dtype)
    ufuncs.logpdf(y[::-1], 2, 3, np.full(y.size, 1.5, dtype), out=spaced[::2])
    np.testing.assert_allclose(spaced, np.column_stack([right[::-1], 0 * y]).ravel(), **close)
    masked = ufuncs.logpdf(y, 2, 3, 1.5, out=np.full_like(y, 7), where=y > 0.7)
    np.testing.assert_allclose(masked, np.where(y > 0.7, right, 7), **close)
    assert ufuncs.logpdf(y, 2, 3, 1.5, out=y) is y
    np.testing.assert_allclose(y, right, **close)


def test_broadcasting_and_whole_numbers():
    y, p = np.arange(20_000) % 7, np.array([[1.2], [1.7]])
    right = [support.marginal_logpdf(y[:7], 2, 3, power)[y] for power in p[:, 0]]
    np.testing.assert_allclose(ufuncs.logpdf(y, 2, 3, p), right, rtol=1e-13)
    np.testing.assert_allclose(ufuncs.logpdf(y[:, None], 2, 3, p.T).T, right, rtol=1e-13)
    assert type(ufuncs.logpdf(1, 2, 3, 2)) is np.float64
    assert ufuncs.logpdf([], 2, 3, 1.5).shape == (0,)


@given(
    st.sampled_from([(-1, 1, 1.5), (np.inf, 1, 2), (1, 0, 1.5), (1, 1, 0.5), (1, 1, np.nan)]),
    st.sampled_from(
        sorted(set(ufuncs.__all__) - {"joint_logpdf", "unit_deviance", "expected_count"})
    ),
    st.sampled_from([0.0, 0.5]),
    st.sampled_from([2, 1600]),
)
def test_a_bad_parameter_gives_a_quiet_nan_in_its_place_alone(bad, name, y, size):
    parameters = np.tile([2, 3, 1.5], (size if "pdf" in name else 2, 1))
    parameters[0] = bad
    with np.errstate(all="raise"):
        values = getattr(ufuncs, name)(y, *parameters.T)
    assert np.isnan(values[0])
    assert not np.isnan(values[1:]).any()


def test_pandas_keeps_its_labels():
    y = pd.Series(Y, index=list("abcdef"))
    mu = pd.Series(2.0, index=y.index[::-1])
    pd.testing.assert_series_equal(ufuncs.logpdf(y, mu, 3, 1.5), pd.Series(RIGHT, y.index))


def test_xarray_keeps_its_labels_and_dask_stays_lazy():
    xarray, dask = pytest.importorskip("xarray"), pytest.importorskip("dask.array")
    y = xarray.DataArray(dask.from_array(Y, chunks=4), dims="policy")
    found = ufuncs.logpdf(y, 2, 3, xarray.DataArray([1.2, 1.5], coords={"p": [1.2, 1.5]}))
    assert isinstance(found.data, dask.Array)
    np.testing.assert_allclose(found.sel(p=1.5), RIGHT, rtol=1e-13)
