"""Text to a syntax tree. Python's parser sees only placeholders and operators, and runs nothing."""

import ast
import math
import re

from pmmh import limits
from pmmh.errors import ModelError
from pmmh.model.messages import quote

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"

_TOKEN = re.compile(
    rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<operator>\*\*|[<>=]=|[-+*/^()\[\],<>=])|\S"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})


def is_name(text: str) -> bool:
    return re.fullmatch(NAME, text) is not None


def parse(text: str) -> ast.expr:
    """Parse `text`, in which any identifier is a name and every number is a float."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ModelError(
            f"the text has {len(text):,} characters, and the limit is "
            f"{limits.EXPRESSION_CHARACTERS:,}. Move parts of it to [definitions]."
        )
    code, leaves = _with_placeholders(text)
    try:
        tree = ast.parse(code, mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep() from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise too_deep() from None
        raise ModelError(f"cannot read {quote(text)}. {_syntax_hint(code)}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = leaves[node.id]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = leaves[node.arg]
    return tree


def number_in(node: ast.Name) -> float | None:
    """The value of a leaf that is a number. Leaves keep their text, so numbers are names too."""
    return None if is_name(node.id) else float(node.id)


def names_in(tree: ast.expr) -> list[str]:
    """The names whose values `tree` uses."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    labels = {call.func for call in calls}
    labels.update(each for call in calls if called(call) == "increment" for each in call.args)
    return [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in labels]


def called(node: ast.expr) -> str | None:
    """The name of the function, if `node` is a call."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and is_name(node.func.id):
        return node.func.id
    return None


def too_deep() -> ModelError:
    return ModelError(
        f"the expression is nested more than {limits.EXPRESSION_DEPTH} deep, "
        "with its definitions written out. Write it more simply."
    )


def _with_placeholders(text: str) -> tuple[str, dict[str, str]]:
    """Hide names and numbers from Python, which reserves `lambda` and rejects `007`."""
    words: list[str] = []
    leaves: dict[str, str] = {}
    for token in _TOKEN.finditer(text.translate(_TYPOGRAPHY)):
        word = token.group()
        if token.lastgroup is None:
            raise ModelError(
                f"unexpected {quote(word)} in {quote(text)}. "
                "An expression has numbers, names, + - * / ^ and functions such as exp(x)."
            )
        if token.lastgroup == "number" and math.isinf(float(word)):
            raise ModelError(f"the number {quote(word)} is too large. The largest is about 1e308.")
        if token.lastgroup == "operator":
            words.append("**" if word == "^" else word)
        else:
            words.append(f"_{len(leaves)}")
            leaves[words[-1]] = word
    return " ".join(words), leaves


def _syntax_hint(code: str) -> str:
    if not code:
        return "It is empty: give a number or an expression."
    if code.count("(") != code.count(")") or code.count("[") != code.count("]"):
        return "Its brackets do not match."
    if re.search(r"[\d)] _", code):
        return 'Write products with "*", as in "2 * x".'
    if " = " in code:
        return 'Give only the right-hand side, without "=".'
    return "Look for a missing or doubled operator."
