"""Derivatives in the amount, which follow from those in the parameters.

A change of currency multiplies y and mu by c, and phi by c^(2-p). At p = 0, y and mu can also be
shifted alike. The arrays may be NumPy's, JAX's or PyTorch's: `where` is that library's own.
"""

from collections.abc import Callable, Sequence
from typing import Any


def by_amount(
    where: Callable[..., Any], point: Sequence[Any], slopes: Sequence[Any], fall: Any
) -> Any:
    """Return a function's derivative in y, which is taken as 0 at a mass or outside the support.

    `point` is (y, mu, phi, p), and `slopes` are the derivatives in the last three. The function
    falls by `fall` for each unit of log c: that is 1 for the log density, and 0 for a log tail.
    """
    (y, mu, phi, p), (by_mu, by_phi, _) = point, slopes
    inside = -(fall + mu * by_mu + (2 - p) * phi * by_phi) / where(y > 0, y, 1)
    return where(p == 0, -by_mu, where(y > 0, inside, 0))


def falls_of_gradient(point: Sequence[Any], slopes: Sequence[Any]) -> tuple[Any, Any, Any]:
    """Return the `fall` of each of the log density's three derivatives."""
    (_, _, phi, p), (by_mu, by_phi, _) = point, slopes
    return by_mu, (2 - p) * by_phi, -phi * by_phi
