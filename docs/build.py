"""Write papers.md, and the pictures of the other pages by running their code."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib as mpl
import numpy as np

import tweedie as tw
from tweedie import reserving

DOCS = Path(__file__).resolve().parent

# Wüthrich (2003), Tables 6.6 to 6.12: reserves, then root MSEPs, for origins 1 to 8 and in total.
WUTHRICH = {
    "Table 6.6, Tweedie": (
        lambda t: reserving.glm(t, scale="deviance"),
        "326 21565 40716 89278 138338 204269 360117 596690 1451299",
        "2636 26773 35515 53227 65977 80815 111797 149775 271503",
    ),
    "Table 6.7, over-dispersed Poisson": (
        lambda t: reserving.glm(t, p=1, scale="deviance"),
        "330 21663 41007 88546 140150 204157 362724 602784 1461360",
        "4947 34776 46070 65229 80795 95755 125433 161023 317208",
    ),
    "Table 6.8, gamma": (
        lambda t: reserving.glm(t, p=2, scale="deviance"),
        "447 20248 40073 122899 121740 221524 331115 527988 1386034",
        "346 13602 20127 56984 50091 91174 147730 250816 336842",
    ),
    "Table 6.10, Mack": (
        lambda t: reserving.mack(t, sigmas=[3.0, 0.5]),
        "330 21663 41007 88546 140150 204157 362724 602784 1461360",
        "3740 19903 30090 57012 71511 75522 138915 156413 286752",
    ),
    "Table 6.12, log-normal": (
        lambda t: reserving.lognormal(t, sigmas=[1e-4]),
        "330 21603 40814 88535 140739 205396 367545 608277 1473238",
        "3905 14297 26680 53940 69027 71506 131216 147156 271252",
    ),
}
# Smolárová (2017), Table 5.3.
ORIGINS = [0, -0.4776, -1.0480, -1.1127, -0.3904, 0.1169, 0.2063, 0.2752, 0.6203, 0.6477]
DEVELOPMENTS = [8.2377, 8.5256, 7.9072, 7.3535, 6.8260, 6.1816, 5.5906, 5.2225, 5.1049, 4.5643]


def table(header, rows):
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def wuthrich():
    swiss = tw.datasets.swiss_motor()
    fit = reserving.glm(swiss)
    yield "## Wüthrich (2003): Swiss motor"
    yield (
        "The paper prints its triangle per unit of volume, to two decimals, so our totals differ "
        f"from its totals by about 0.1%. Its p is 1.1741, and ours is {fit.p:.6f}. Its φ of 29,281 "
        "is the deviance scale, which we therefore use for Tables 6.6 to 6.8. The total error in "
        "its Table 6.7 is printed as 371,208. That swaps two digits, and we show 317,208. As in "
        "the paper, Mack's last two sigmas are set to 3.00 and 0.50, and the last log-normal sigma "
        "to 0.0001.\n\nThe first table shows how the total error depends on the choice of scale."
    )
    yield table(
        ["Scale", "Value", "Root MSEP"],
        [[k, f"{s:,.1f}", f"{e:,.0f}"] for k, s, e in fit.scales[:3].itertuples()],
    )
    for title, (method, reserves, errors) in WUTHRICH.items():
        result = method(swiss)
        ours = [
            [*result.by_origin[name].iloc[1:], result.total[name]] for name in ("reserve", "rmsep")
        ]
        columns = map(float, reserves.split()), ours[0], map(float, errors.split()), ours[1]
        rows = zip(
            [*range(1, 9), "Total"], *([f"{x:,.0f}" for x in c] for c in columns), strict=True
        )
        yield f"### {title}"
        yield table(["Origin", "Reserve, paper", "Ours", "Root MSEP, paper", "Ours"], rows)


def smolarova():
    lumber = tw.datasets.lumber()
    fit, free = reserving.glm(lumber, p=1.3286), reserving.glm(lumber)
    fitted = np.log(fit.residuals().pivot(index="origin", columns="development", values="fitted"))
    outcome = fit.backtest(tw.datasets.lumber(outcome=True)).actual["total"]
    yield "## Smolárová (2017): Lumber"
    yield (
        "Smolárová's p = 1.3286 is the best point of a grid. The exact maximum of the likelihood "
        f"is at p = {free.p:.5f} and φ = {free.phi:.4f}. At her p, our Pearson scale is "
        f"{fit.scale:.3f}, and she prints 3.8128. The payments that actually followed came to "
        f"{outcome:,.0f}."
    )
    columns = ORIGINS, fitted[1] - fitted.iloc[0, 0], DEVELOPMENTS, fitted.iloc[0]
    rows = zip(range(1, 11), *([f"{x:.4f}" for x in c] for c in columns), strict=True)
    yield "### Table 5.3, the GLM's coefficients"
    yield table(["Period", "Origin, paper", "Ours", "Development, paper", "Ours"], rows)
    yield "### GEE at her p"
    yield (
        "Her own GEE figures treat the whole triangle as one cluster, and ours treat each origin "
        "as one, so only ours are shown. The exchangeable correlation is first estimated at "
        "−0.1228. Its matrix is positive definite only above −1/9, so the estimate is moved to "
        "just above that bound."
    )
    with warnings.catch_warnings(action="ignore", category=tw.DataWarning):
        fits = {
            name: reserving.gee(lumber, p=1.3286, correlation=name)
            for name in ("independence", "ar1", "exchangeable")
        }
    rows = [
        [k, f"{r.correlation:.6f}", f"{r.total.reserve:,.1f}", f"{r.total.rmsep:,.1f}"]
        for k, r in fits.items()
    ]
    yield table(["Correlation", "Estimate", "Reserve", "Root MSEP"], rows)


def papers():
    head = [
        "# The papers' reserving tables beside ours",
        "Use this page to check our reserving methods against the tables that two papers print. "
        "MSEP is the mean squared error of prediction. `make docs` computes our columns and writes "
        "the page. For example, this gives our side of Wüthrich's Table 6.6:",
        "```python\nimport tweedie as tw\n\n"
        'print(tw.reserving.glm(tw.datasets.swiss_motor(), scale="deviance").by_origin)\n```',
    ]
    return "\n\n".join([*head, *wuthrich(), *smolarova()]) + "\n"


def run_page(page, images):
    """Run a page's Python in the current folder. A block before a picture leaves it in `ax`."""
    mpl.use("agg")
    names = {}
    pattern = r"```python\n(.*?)```(?:\n\n!\[[^\]]*\]\((?:docs/)?images/([\w.]+)\))?"
    for code, picture in re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL):
        with contextlib.redirect_stdout(io.StringIO()):
            exec(compile(code, str(page), "exec"), names)
        if picture:
            names.pop("ax").figure.savefig(images / picture, dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    (DOCS / "papers.md").write_text(papers(), encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        pages = [DOCS.parent / "README.md", DOCS / "territory.md", *DOCS.glob("*-walkthrough.md")]
        for page in pages:
            run_page(page, DOCS / "images")
