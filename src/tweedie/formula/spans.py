"""The operands in a formula's text, which the grammar of terms must not see."""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

from tweedie.errors import DataError
from tweedie.formula.expressions import QUOTED, parse_python, source_of, unquoted

_TOKEN = re.compile(rf"{QUOTED.pattern}|%in%|[\w.]+[(\[]?|\S")
_STAND_IN = re.compile(r"_\d+_")


class Operand(NamedTuple):
    """A column's name, or else an expression in Python's own spelling."""

    text: str
    is_column: bool


def _spans(text: str) -> Iterator[tuple[int, int]]:
    """Yield where each name, quoted text, call and pair of braces lies."""
    start = depth = 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token in {"`", "'", '"'}:
            raise DataError(f"Cannot read the formula {text[:200]!r}: a {token} is not closed.")
        if depth:
            depth += (token[-1] in "([{") - (token in ")]}")
        elif token == "{" or (len(token) > 1 and token[-1] in "(["):
            start, depth = match.start(), 1
        elif re.match(r"""[\w.`'"]""", token) and not re.fullmatch("[0-9.]+", token):
            start = match.start()
        else:
            continue
        if not depth:
            yield start, match.end()
    if depth:
        raise DataError(f"Cannot read the formula {text[:200]!r}: a bracket is not closed.")


def with_stand_ins(text: str) -> tuple[str, dict[str, Operand]]:
    """Return a formula with a plain name for each operand, and what those names stand for.
    Two spellings of one operand share a name."""
    names: dict[str, str] = {}
    operands: dict[str, Operand] = {}
    pieces, done = [], 0
    for start, stop in _spans(text):
        own = text[start:stop]
        if own[-1] in ")]}'\"":
            own = with_plain_logic(own[1:-1] if own[0] == "{" else own)
            operand, tree = Operand(ast.unparse(parse_python(own, True)), False), parse_python(own)
        else:
            operand, tree = Operand(unquoted(own), True), ast.Name(unquoted(own))
        name = names.setdefault(source_of(tree), f"_{len(names)}_")
        operands.setdefault(name, operand)
        pieces += [text[done:start], name]
        done = stop
    return " ".join([*pieces, text[done:]]), operands


def restored(message: str, operands: dict[str, Operand]) -> str:
    """Return a message about stand-ins in the user's own words."""
    return _STAND_IN.sub(lambda x: operands[x[0]].text if x[0] in operands else x[0], message)


def right_side(text: str) -> str:
    """Return what follows a formula's tilde, or all of it if it has none."""
    for start, stop in _spans(blanked := text):
        blanked = blanked[:start] + " " * (stop - start) + blanked[stop:]
    return text[blanked.find("~") + 1 :]


class _Bracketed(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        result, *others = map(self.visit, node.values)
        for other in others:
            result = ast.BinOp(
                result, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), other
            )
        expression: ast.expr = result
        return expression


def with_plain_logic(source: str) -> str:
    """Return an expression with the brackets that make & and | bind more loosely than
    comparisons, as they do in R and SQL. It then means the same in Python's own order."""
    words = {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
    spelt = re.sub(
        rf"{QUOTED.pattern}|&&?|\|\|?", lambda match: words.get(match[0], match[0]), source
    )
    return source if spelt == source else ast.unparse(_Bracketed().visit(parse_python(spelt, True)))
