import numpy as np
import pytest

import support
import tweedie as tw

torch = pytest.importorskip("torch")


def tensors(*values):
    return [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values]


@pytest.mark.parametrize("p", [1.3, 2.6])
def test_derivatives_in_all_four_arguments(p):
    point = tensors([0.4, 3], [[2], [5]], 0.8, p)
    for function in (tw.torch.logpdf, tw.torch.logcdf, tw.torch.logsf):
        assert torch.autograd.gradcheck(function, point)
    assert torch.autograd.gradgradcheck(tw.torch.logpdf, point, eps=1e-5)
    with pytest.raises(NotImplementedError, match="have one"):
        torch.autograd.gradgradcheck(tw.torch.logsf, point)


@pytest.mark.parametrize(("y", "mu", "p", "right"), [(1, 0, 0, (0.5, -0.5)), (6, 2, 1, (1, -0.75))])
def test_a_fixed_power_needs_no_derivative(y, mu, p, right):
    (mean,) = tensors(mu)
    (slope,) = torch.autograd.grad(tw.torch.logpdf(y, mean, 2, p), mean, create_graph=True)
    assert (slope.item(), torch.autograd.grad(slope, mean)[0].item()) == pytest.approx(right)


def test_the_distribution():
    law, y = tw.torch.Tweedie(torch.tensor([2, 5]), 3, 1.5), torch.tensor([0.0, 4.0])
    right = support.marginal_logpdf([0, 4], [2, 5], 3, 1.5)
    assert law.log_prob(y).dtype == torch.float32
    np.testing.assert_allclose(law.expand((3, 2)).log_prob(y), [right] * 3, rtol=1e-6)
    np.testing.assert_allclose(law.cdf(law.icdf(torch.tensor(0.9))), 0.9, rtol=1e-6)
    torch.manual_seed(0)
    draws = law.sample((40_000,))
    assert not torch.equal(draws, law.sample((40_000,)))
    torch.manual_seed(0)
    assert torch.equal(draws, law.sample((40_000,)))
    np.testing.assert_allclose(draws.mean(0), law.mean, rtol=0.03)
    np.testing.assert_allclose(draws.var(0), law.variance, rtol=0.06)


def test_a_bad_parameter_is_refused_or_gives_nan():
    phi = torch.tensor([3.0, -1.0])
    with pytest.raises(ValueError, match="phi"):
        tw.torch.Tweedie(2.0, phi, 1.5)
    with pytest.raises(tw.DataError, match="phi must be positive"):
        tw.neural.logpdf(1, 2, phi, 1.5)
    law = tw.torch.Tweedie(2.0, phi, 1.5, validate_args=False)
    assert law.log_prob(torch.tensor(1.0)).isnan().tolist() == [False, True]
