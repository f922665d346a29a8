"""The parts of a formula's text that the grammar of terms must not see, or would misread."""

import ast
import re

from tweedie.formula.expressions import QUOTED, parse_python

_CALL_OR_BRACKET = re.compile(
    rf"{QUOTED.pattern}|(?P<call>[\w.]+\(|\{{)|(?P<open>[(\[])|(?P<close>[)\]}}])"
)


def expression_spans(text: str) -> list[tuple[int, int]]:
    """Return where the calls and braces lie, which hold expressions and not terms."""
    spans, start, depth = [], 0, 0
    for match in _CALL_OR_BRACKET.finditer(text):
        if match["call"] or (match["open"] and depth):
            start, depth = start if depth else match.start(), depth + 1
        elif match["close"] and depth:
            depth -= 1
            spans += [(start, match.end())] * (not depth)
    return spans


def left_is_arithmetic(text: str) -> bool:
    """Whether the left of the tilde has an operator, which the grammar would take for a term's."""
    for start, stop in reversed(expression_spans(text)):
        text = f"{text[:start]} {text[stop:]}"
    left, tilde, _ = QUOTED.sub(" ", text).partition("~")
    return bool(tilde and set(left) & set("+-*/^:%"))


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


def with_plain_logic_in_terms(text: str) -> str:
    for start, stop in reversed(expression_spans(text) if set(text) & set("&|") else []):
        text = text[:start] + with_plain_logic(text[start:stop]) + text[stop:]
    return text
