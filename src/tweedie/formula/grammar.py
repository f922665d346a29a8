"""A formula's terms and variables. formulaic supplies the grammar; nothing is evaluated."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from operator import attrgetter
from typing import Any

from tweedie import limits
from tweedie.errors import DataError, check_number
from tweedie.formula.expressions import (
    QUOTED,
    QUOTED_NAME,
    Expression,
    called,
    literal,
    parse_python,
    quoted,
    unquoted,
)
from tweedie.formula.spans import Operand, restored, with_stand_ins
from tweedie.terms import KINDS
from tweedie.terms.kind import Kind, Smooth
from tweedie.terms.prior import Prior

_NAME = r"[^\W\d]\w*"
_PLAIN_SUM = re.compile(rf"\s*({_NAME})\s*~\s*({_NAME}(?:\s*\+\s*{_NAME})*)\s*")


@dataclass(frozen=True)
class Variable:
    """One operand of a term: an expression, perhaps inside the function of a kind of term."""

    source: str  # reads back to this variable
    name: str
    expression: Expression
    transform: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    released: bool = False  # whether it keeps the reading of the first release, which fitted it
    partners: tuple[str, ...] = ()  # the other variables that its call brings into its term
    within: str = ""  # the function around its own, as re is in re(cut(age, [30]), zone)

    @property
    def kind(self) -> Kind | None:
        return KINDS[self.transform](self.name, self.options) if self.transform else None

    @cached_property
    def prior(self) -> Prior:
        return KINDS.get(self.within or self.transform, Kind).prior

    @cached_property
    def beside(self) -> dict[str, Expression]:
        """The further columns that its kind reads, by their keys among a sample's values."""
        names = (name for name in KINDS.get(self.transform, Kind).beside if name in self.options)
        return {f"{x} of {self.name}": Expression.of(parse_python(self.options[x])) for x in names}

    @property
    def is_coded(self) -> bool:
        """Whether each value of its expression is a code, even if that is a number."""
        return bool(self.transform) and not KINDS[self.transform].reads_numbers

    @property
    def keeps_missing(self) -> bool:
        if "missing" not in self.options and self.transform != "missing":
            return False
        return (self.kind or Kind(self.name, self.options)).keeps_missing

    @property
    def indicator(self) -> "Variable | None":
        """For a curve, the factor that rates the rows with no value."""
        if not (self.keeps_missing and isinstance(self.kind, Smooth)):
            return None
        return Variable.parse(f"missing({self.expression.source})")[0]

    @property
    def direction(self) -> int:
        return kind.direction if "monotone" in self.options and (kind := self.kind) else 0

    @property
    def needs_order(self) -> bool:
        """Whether its levels, if it has any, must be ranked."""
        return self.prior.is_fused or bool(self.direction)

    @property
    def stem(self) -> str:
        """The start of its coefficients' names."""
        return self.expression.text if self.options.get("margin") else self.name

    @staticmethod
    @lru_cache(1000)
    def column(name: str) -> "Variable":
        return Variable(quoted(name), name, Expression.column(name))

    @classmethod
    def parse(cls, source: str) -> list["Variable"]:
        """Return the variables whose product `source` stands for: one, but for such calls as
        s(age, power, by=sex)."""
        if QUOTED_NAME.fullmatch(source):
            return [cls.column(unquoted(source))]
        tree = parse_python(source)
        if called(tree) in KINDS and KINDS[called(tree)].most_columns > 1:
            return _crossed(source, tree)
        transform, options = "", dict[str, Any]()
        if called(tree) in KINDS:
            transform, tree, options = _unwrap(tree)
            if transform == "C" and called(tree) == "cut":
                transform, tree, inner = _unwrap(tree)
                options = inner | options
        expression = Expression.of(tree)
        name = expression.text if transform == "C" else unquoted(source)
        return [cls(source, name, expression, transform, options)]


def _crossed(source: str, call: Any) -> list[Variable]:
    kind, label = KINDS[called(call)], unquoted(source)
    given = {keyword.arg: keyword.value for keyword in call.keywords}
    if (
        not 1 <= len(call.args) <= kind.most_columns
        or given.keys() - kind.arguments
        or any(isinstance(node, ast.Constant) for node in call.args)
    ):
        raise DataError(
            f"{kind.name} takes up to {kind.most_columns} columns, then by name: "
            f"{', '.join(kind.arguments)}."
        )
    options = {key: literal(node) for key, node in given.items() if key != "by"}
    found = []
    for margin, node in enumerate(call.args):
        own = options | {"margin": margin, "margins": len(call.args)}
        transform, tree, inner = _unwrap(node) if called(node) in kind.holds else ("", node, {})
        if refused := inner.keys() & {"base", "monotone"}:
            raise DataError(f"{min(refused)}= has no meaning inside {kind.name}(), as in {label}.")
        expression, within = Expression.of(tree), kind.name * bool(transform)
        name = f"{expression.text} in {label}" if margin else label
        found.append(
            Variable(source, name, expression, transform or kind.name, own | inner, within=within)
        )
    if len({variable.expression.text for variable in found}) < len(found):
        raise DataError(f"{label} has the same column twice.")
    if isinstance(by := given.get("by"), ast.Name | ast.Constant):
        found.append(Variable.column(by.id if isinstance(by, ast.Name) else str(by.value)))
    elif by is not None:
        written: Any = parse_python(source, keep_quotes=True)
        found += Variable.parse(
            next(ast.unparse(k.value) for k in written.keywords if k.arg == "by")
        )
    return [replace(found[0], partners=tuple(other.name for other in found[1:])), *found[1:]]


def _unwrap(call: Any) -> tuple[str, ast.expr, dict[str, Any]]:
    name, known = called(call), KINDS[called(call)].arguments
    given = dict(zip(known, call.args[1:], strict=False))
    given |= {keyword.arg: keyword.value for keyword in call.keywords}
    if not call.args or len(call.args) > 1 + len(known) or given.keys() - known:
        raise DataError(f"{name} takes a column, then: {', '.join(known)}.")
    beside = KINDS[name].beside
    options = {key: (_source if key in beside else literal)(node) for key, node in given.items()}
    return name, call.args[0], options


def _source(node: ast.expr) -> str:
    """Return the text of an argument that is a column, whose name may be in quotes."""
    if isinstance(node, ast.Dict | ast.List):
        raise DataError(f"Expected the name of a column, not {ast.unparse(node)[:80]!r}.")
    is_name = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return Expression.of(ast.Name(literal(node)) if is_name else node).source


def _prior(variables: Iterable[Variable]) -> Prior:
    return max((v.prior for v in variables), key=attrgetter("rank"), default=Kind.prior)


@dataclass(frozen=True)
class Formula:
    """The response as text, and terms as tuples of names of `variables`, main effects first."""

    text: str
    response: str | None
    intercept: bool
    terms: tuple[tuple[str, ...], ...]
    variables: dict[str, Variable]
    cap: float | None = None  # on the response

    @classmethod
    def of(
        cls,
        text: str,
        response: str | None,
        intercept: bool,
        terms: list[list[Variable]],
        cap: float | None = None,
    ) -> "Formula":
        variables: dict[str, Variable] = {}
        for variable in (variable for term in terms for variable in term):
            if (known := variables.setdefault(variable.name, variable)) is variable:
                continue
            if known.expression.columns != variable.expression.columns:
                raise DataError(
                    f"{known.source} and {variable.source} would both be called "
                    f"{variable.name!r}. Rename the column."
                )
            if (known.transform, known.options) != (variable.transform, variable.options):
                raise DataError(
                    f"{variable.name!r} appears as both {known.source} and {variable.source}. "
                    f"Write it one way, or its numeric use as I({variable.name})."
                )
        if "Intercept" in variables:
            raise DataError("A column cannot be called Intercept: that is the constant's name.")
        if not intercept and not terms:
            raise DataError(f"The formula {text!r} has no terms.")
        names = (tuple(dict.fromkeys(variable.name for variable in term)) for term in terms)
        unique = {frozenset(term): term for term in names}.values()
        return cls(text, response, intercept, tuple(sorted(unique, key=len)), variables, cap)

    def label(self, term: tuple[str, ...]) -> str:
        """Return a term as the formula has it."""
        implied = {partner for name in term for partner in self.variables[name].partners}
        return ":".join(name for name in term if name not in implied)

    def prior(self, term: tuple[str, ...]) -> Prior:
        if len(term) == 1:
            return self.variables[term[0]].prior
        return _prior(self.variables[name] for name in term)

    @cached_property
    def tuned(self) -> list[tuple[str, ...]]:
        """The terms of s() and re()."""
        if not any(variable.prior for variable in self.variables.values()):
            return []
        return [term for term in self.terms if self.prior(term).is_tuned]

    @cached_property
    def directions(self) -> dict[tuple[str, ...], int]:
        """1 or -1 for each term that is held rising or falling."""
        held = {name: x for name, v in self.variables.items() if (x := v.direction)}
        return {term: held[name] for term in self.terms for name in term if name in held}

    def without(self, term: tuple[str, ...]) -> "Formula":
        terms = tuple(other for other in self.terms if other != term)
        used = {name: self.variables[name] for other in terms for name in other}
        return replace(self, terms=terms, variables=used)


def _expanded_size(tree: Any) -> float:
    """Bound the work of multiplying a formula out, without doing it."""
    if not hasattr(tree, "operator"):
        return 1
    symbol, total = tree.operator.symbol, 0.0
    while symbol in {"+", "-"} and len(tree.args) == 2:  # a long sum leans to the left
        total += _expanded_size(tree.args[1])
        tree = tree.args[0]
        symbol = tree.operator.symbol if hasattr(tree, "operator") else ""
    sizes = [_expanded_size(argument) for argument in getattr(tree, "args", [])] or [1]
    if symbol in {"**", "^"}:
        exponent = str(getattr(tree.args[1], "token", ""))
        size = (sizes[0] + 1) ** min(int(exponent[:3]), 20) if exponent.isdecimal() else sizes[0]
    elif symbol == ":":
        size = sizes[0] * sizes[1]
    else:
        size = sum(sizes) + (sizes[0] * sizes[1] if symbol == "*" else 0)
    return min(total + size, 1e9)


def _grammar(
    text: str, plain: str, operands: dict[str, Operand]
) -> tuple[list[Any] | None, list[Any]]:
    """Return formulaic's terms on each side of the tilde. It sees only `plain`, of stand-ins."""
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser()
    try:
        if _expanded_size(parser.get_ast(plain)) > 4 * limits.TERMS:
            raise DataError(f"The formula multiplies out to more than {limits.TERMS:,} terms.")
        parsed = parser.get_terms(plain)
        left = list(parsed.lhs) if hasattr(parsed, "lhs") else None
        right = list(parsed.root if left is None else parsed.rhs)
    except DataError:
        raise
    except Exception as error:  # noqa: BLE001  formulaic raises many types for bad text
        if "__formulaic_variables_available__" in str(error):
            raise DataError("A formula cannot use . for the other columns. Name them.") from None
        reason = restored(re.sub(r"\x1b\[[0-9;]*m", "", str(error)).partition("\n")[0], operands)
        raise DataError(
            f"Cannot read the formula {text[:200]!r}: {reason.rstrip('.')}. Terms are joined "
            "by +, and a name with spaces or symbols goes in `backticks`."
        ) from None
    if not all(hasattr(term, "factors") for term in (left or []) + right):
        raise DataError(f"The formula {text[:200]!r} has parts joined by |, which no model takes.")
    return left, right


def _in_double_quotes(match: re.Match[str]) -> str:
    text = match[0]
    return f'"{text[1:-1]}"' if text[0] == "'" and '"' not in text else text


def _variables(operand: Operand, text: str) -> list[Variable]:
    if operand.is_column:
        return [Variable.column(operand.text)]
    variables, requoted = Variable.parse(operand.text), QUOTED.sub(_in_double_quotes, operand.text)
    # The names of the kinds in the first release keep Python's single quotes.
    is_later = variables[0].prior or variables[0].transform in {"group", "lump", "qcut"}
    return Variable.parse(requoted) if is_later and requoted in text else variables


def _uncapped(operand: Operand) -> tuple[Operand, float | None]:
    """Return a response apart from its cap."""
    call: Any = None if operand.is_column else parse_python(operand.text)
    if called(call) != "capped":
        return operand, None
    if len(call.args) != 2 or call.keywords:
        raise DataError("capped takes the amounts and their limit, as in capped(amount, 50000).")
    cap = check_number("The limit in capped()", literal(call.args[1]), "positive", 0, 1e300)
    own = Expression.of(call.args[0])
    return Operand(own.text if own.is_column else own.source, own.is_column), cap


def _completed(terms: list[list[Variable]]) -> list[list[Variable]]:
    """Check the terms that have a penalty. A curve for each level gets that factor beside it, as
    the penalty leaves its height to the others. Rows that lack a curve's value get a factor too,
    unless the formula shrinks one for them."""
    shrunk = {
        v.expression.text for v, *more in terms if v.transform == "missing" and v.prior and not more
    }
    factors = {v.name: v for term in terms for v in term if v.transform == "C"}
    completed = []
    for term in terms:
        _prior(term).check(term[0].name, [variable.kind for variable in term])
        curves = [v for v in term if v.prior.is_curve]
        others = [v if v.transform else factors.get(v.name, v) for v in term if v not in curves]
        completed += [[*curves, *others], *[others] * bool(others)] if curves else [term]
        rest = [v for v in (others if curves else term) if not isinstance(v.kind, Smooth)]
        for indicator in filter(None, (v.indicator for v in term)):
            completed += [[indicator]] * (indicator.expression.text not in shrunk)
            completed += [[indicator, *rest]] * bool(rest)
    return completed


def _check_nesting(text: str) -> None:
    brackets = re.findall(r"[][(){}]", QUOTED.sub("", text))
    depths = accumulate(1 if mark in "([{" else -1 for mark in brackets)
    if max(depths, default=0) > limits.FORMULA_NESTING:
        raise DataError(f"A formula may nest at most {limits.FORMULA_NESTING} deep.")


def parse(text: str, *, with_response: bool = True) -> Formula:
    """Return the formula that `text` spells."""
    if not isinstance(text, str):
        raise DataError(f'A formula is text such as "amount ~ zone", not {type(text).__name__}.')
    if len(text) > limits.FORMULA_LENGTH:
        raise DataError(f"A formula may have at most {limits.FORMULA_LENGTH:,} characters.")

    response, intercept, cap = None, True, None
    if plain := _PLAIN_SUM.fullmatch(text):  # the grammar would cost more than a small fit
        response = plain[1]
        terms = [[Variable.column(name.strip())] for name in plain[2].split("+")]
    else:
        _check_nesting(text)
        masked, operands = with_stand_ins(text)
        left, right = _grammar(text, masked, operands)

        def operand(factor: Any) -> Operand:
            return operands.get(factor.expr, Operand(factor.expr, False))

        if left is not None:
            if (
                set(masked.partition("~")[0]) & set("+-*/^:%")
                or len(left) != 1
                or len(left[0].factors) != 1
                or _variables((own := _uncapped(operand(left[0].factors[0])))[0], text)[0].transform
            ):
                raise DataError(
                    "The left of the formula must be one column or expression. Write arithmetic "
                    "as I(paid - recovered), and give the exposure as exposure=."
                )
            response, cap = own[0].text if own[0].is_column else f"({own[0].text})", own[1]
        intercept = any(str(term) == "1" for term in right)
        terms = _completed(
            [
                [v for factor in term.factors for v in _variables(operand(factor), text)]
                for term in right
                if str(term) != "1"
            ]
        )
    if len(terms) > limits.TERMS:
        raise DataError(f"A formula may have at most {limits.TERMS:,} terms.")
    if with_response and response is None:
        raise DataError(f'The formula {text!r} needs a response, as in "amount ~ zone".')
    if not with_response and response is not None:
        raise DataError(f'The formula {text!r} takes no response: write it as "~ zone".')
    return Formula.of(text, response, intercept, terms, cap)
