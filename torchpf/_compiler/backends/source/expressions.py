"""C for one scalar operation, given C for its operands."""

import math
from collections.abc import Sequence

from ...ir.schedule import BINARY, UNARY

_TEMPLATES = {
    **{name: f"{name}({{}})" for name in UNARY},
    **{name: f"{name}({{}}, {{}})" for name in BINARY},
    "abs": "fabs({})",
    "round": "rint({})",
    "float": "pf_to_float({})",
    "tanh": "pf_tanh({})",
    "digamma": "pf_digamma({})",
    "maximum": "pf_maximum({}, {})",
    "minimum": "pf_minimum({}, {})",
    "tanh_backward": "pf_tanh_backward({}, {})",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "div": "{} / {}",
    "where": "{} != 0 ? {} : {}",
}


def literal(number: float) -> str:
    """C for exactly that number."""
    if math.isnan(number):
        return "(double)NAN"
    return repr(number).replace("inf", "(double)INFINITY")


def arity(function: str) -> int:
    return _TEMPLATES[function].count("{}")


def applied(function: str, operands: Sequence[str]) -> str:
    return _TEMPLATES[function].format(*operands)


def dot(factors: Sequence[str], fused: bool) -> str:
    """a·b + c·d + ..., added in that order. If `fused`, each product after the first is not rounded before that."""
    total = ""
    for a, b in zip(factors[::2], factors[1::2], strict=True):
        if not total:
            total = a if b == "1.0" else f"{a} * {b}"
        elif b in ("1.0", "-1.0"):
            total += f" {'+' if b == '1.0' else '-'} {a}"
        else:
            total = f"fma({a}, {b}, {total})" if fused else f"{total} + {a} * {b}"
    return total
