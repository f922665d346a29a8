"""What a result says where the data vary more, or less, than its likelihood assumes."""

import numpy as np

from tweedie.errors import Note

SELECTED = (
    "A search chose these terms on the same rows. The errors, intervals and tests ignore that "
    "selection, and so overstate the evidence. cross_validate repeats the search in each fold."
)
NO_TESTS = (
    "A lasso has no such tests, as they do not hold on the rows that chose the terms. Compare "
    "models by tw.cross_validate."
)


def is_far(ratio: float, claims: float) -> bool:
    """Whether one estimate of a dispersion over another is too far from 1 for chance, and far
    enough to matter. A squared claim of gamma shape 1/2 has a relative variance of about 10."""
    return bool(abs(np.log(max(ratio, 1e-300))) > np.log1p(max(0.3, 3 * np.sqrt(10 / claims))))


def likelihood_notes(ratio: float | None, claims: float) -> list[str]:
    """`ratio` is the variance of the scores over what the likelihood assumes."""
    if ratio is None or not is_far(ratio, claims):
        return []
    effect = "take noise for an effect" if ratio > 1 else "miss real effects"
    text = (
        f"The data vary {ratio:.2g} times as much as the likelihood assumes, so AIC and the "
        f"chi-squared test {effect}. To choose terms, read robust_p_value."
    )
    return [Note(text, f"test: {effect}")]


def interval_notes(what: str, ratio: float, claims: float) -> list[str]:
    if ratio <= 1 or not is_far(ratio, claims):
        return []
    text = (
        f"The {what} vary {ratio:.2g} times as much as the standard errors assume, so intervals "
        'are too narrow and should not be trusted. Use covariance="robust", and to choose terms '
        "read robust_p_value."
    )
    return [Note(text, "errors")]
