"""The papers' figures. Each is recomputed in R from the same cells, and compared with the print."""

import numpy as np
import pytest

import support
import tweedie as tw
from tweedie import reserving

SWISS, LUMBER = tw.datasets.swiss_motor(), tw.datasets.lumber()


@pytest.mark.parametrize(
    ("method", "options", "reserve", "rmsep", "printed_reserve"),
    [
        (reserving.glm, {"scale": "deviance"}, 1_450_225, 271_791, 1_451_299),
        (reserving.glm, {"scale": "pearson"}, 1_450_225, 270_470, 1_451_299),
        (reserving.glm, {"scale": "ml"}, 1_450_225, 61_038, 1_451_299),
        (reserving.glm, {"p": 1, "scale": "deviance"}, 1_460_287, 317_332, 1_461_360),
        (reserving.glm, {"p": 2, "scale": "deviance"}, 1_385_677, 343_577, 1_386_034),
        (reserving.mack, {"sigmas": [3.0, 0.5]}, 1_460_287, 287_125, 1_461_360),
        (reserving.lognormal, {"sigmas": {10: 1e-4}}, 1_472_040, 267_726, 1_473_238),
    ],
)
def test_wuthrich(method, options, reserve, rmsep, printed_reserve):
    total = method(SWISS, **options).total
    assert (total.reserve, total.rmsep) == pytest.approx((reserve, rmsep), abs=1)
    assert total.reserve == pytest.approx(printed_reserve, rel=1e-3)


def test_wuthrich_power_and_scales():
    result = reserving.glm(SWISS)
    assert result.p == pytest.approx(1.174153, abs=1e-6)
    assert result.phi == pytest.approx(1481.6, abs=0.05)
    np.testing.assert_allclose(
        result.scales[:3], [[29_092, 270_470], [29_377, 271_791], [1481.6, 61_038]], atol=0.5
    )
    assert "29,092, pearson" in result.summary()


def test_smolarova_table_5_3():
    result = reserving.glm(LUMBER, p=1.3286)
    fitted = np.log(
        result.residuals().pivot(index="origin", columns="development", values="fitted")
    )
    origins = [0, -0.4776, -1.0480, -1.1127, -0.3904, 0.1169, 0.2063, 0.2752, 0.6203, 0.6477]
    developments = [8.2377, 8.5256, 7.9072, 7.3535, 6.8260, 6.1816, 5.5906, 5.2225, 5.1049, 4.5643]
    np.testing.assert_allclose(fitted[1] - fitted.loc[1988, 1], origins, atol=1e-4)
    np.testing.assert_allclose(fitted.loc[1988], developments, atol=1e-4)
    assert result.total.reserve == pytest.approx(43_341, abs=0.5)
    assert result.scale == pytest.approx(3.812, abs=1e-3)
    assert result.backtest(tw.datasets.lumber(outcome=True)).actual["total"] == 42_679


def test_smolarova_marginal_maximum():
    result = reserving.glm(LUMBER)
    assert (result.p, result.phi) == pytest.approx((1.32678, 2.6054), abs=5e-5)


def test_smolarova_gee():
    result = reserving.gee(LUMBER, p=1.3286)
    assert result.correlation == pytest.approx(-0.121309, abs=5e-7)
    assert result.total.reserve == pytest.approx(43_457.6, abs=0.05)
    with pytest.warns(tw.DataWarning, match="pulled inside from -0.1228"):
        assert reserving.gee(LUMBER, p=1.3286, correlation="exchangeable").correlation > -1 / 9


@pytest.mark.parametrize(
    ("name", "reserve", "rmsep"), [("taylor_ashe", 18_680_856, 2_447_095), ("raa", 52_135, 26_909)]
)
def test_mack_on_the_classical_triangles(name, reserve, rmsep):
    triangle = tw.read_triangle(support.public_data(name), cumulative=True)
    total = reserving.mack(triangle).total
    assert (total.reserve, total.rmsep) == pytest.approx((reserve, rmsep), abs=0.5)
    assert reserving.glm(triangle, p=1).total.reserve == pytest.approx(reserve, abs=0.5)
