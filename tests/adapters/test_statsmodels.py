import numpy as np
import pytest
from scipy import stats

import support
import tweedie as tw

sm = pytest.importorskip("statsmodels.api")


def fit(family, data, y):
    design = support.dense_design(data)
    return sm.GLM(np.asarray(y), design, family, var_weights=data.exposure.to_numpy()).fit()


def test_the_family_changes_only_the_likelihood():
    data = support.policies(600)
    ours = fit(tw.statsmodels.Tweedie(var_power=1.4), data, data.rate)
    theirs = fit(sm.families.Tweedie(var_power=1.4), data, data.rate)
    np.testing.assert_array_equal(ours.params, theirs.params)
    phi = ours.scale / data.exposure.to_numpy()
    assert ours.llf == pytest.approx(support.marginal_logpdf(data.rate, ours.mu, phi, 1.4).sum())
    law = ours.get_distribution(var_weights=data.exposure.to_numpy())
    np.testing.assert_allclose(law.cdf(0), np.exp(-(ours.mu**0.6) / (0.6 * phi)))


def test_the_inverse_gaussian_has_a_likelihood():
    data = support.policies(300)
    y = stats.invgauss.rvs(0.1, scale=10 * data.truth, random_state=0)
    found = fit(tw.statsmodels.Tweedie(var_power=3), data, y)
    phi = found.scale / data.exposure.to_numpy()
    assert found.llf == pytest.approx(stats.invgauss.logpdf(y, found.mu * phi, scale=1 / phi).sum())
    with pytest.raises(tw.DataError, match="p must be"):
        tw.statsmodels.Tweedie(var_power=0.5)
