"""ATen's elementwise operations, by name, in terms of the graph's primitives.

Numbers arrive as constant nodes. At a kink, the branch that `where` selects has the derivative that
autograd gives there, and NaN stays NaN.
"""

import math
import operator
from collections.abc import Callable

from fenrir_torch.compiled.tracing.graph import Node, Op, trunc, where

Number = Node | float


def truth(x: Node) -> Node:
    return x.apply(Op.NE, 0)


def isnan(x: Node) -> Node:
    return x.apply(Op.NE, x)


def exp(x: Node) -> Node:
    return x.apply(Op.EXP)


def sign(x: Node) -> Node:
    return (x > 0) - (x < 0)


def absolute(x: Node) -> Node:
    return sign(x) * x


def maximum(a: Node, b: Node) -> Node:
    return where(a > b, a, where(a < b, b, 0.5 * (a + b)))


def minimum(a: Node, b: Node) -> Node:
    return where(a < b, a, where(a > b, b, 0.5 * (a + b)))


def root(x: Node, degree: float) -> Node:
    """The last step of a norm, whose derivative autograd takes to be 0 at the origin."""
    return where(x.apply(Op.EQ, 0), 0, x ** (1 / degree))


def _clamp(x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    if low is not None:
        x = where(x < low, low, x)
    return x if high is None else where(x > high, high, x)


def _hardtanh(x: Node, low: Number = -1, high: Number = 1) -> Node:
    return where(x <= low, low, where(x >= high, high, x))


def _remainder(a: Node, b: Node) -> Node:
    rest = a.apply(Op.FMOD, b)
    return where(sign(rest) * sign(b) < 0, rest + b, rest)


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":  # 1 // 0.1 is 9, although 1 / 0.1 rounds to 10
        return ((a - _remainder(a, b)) / b).apply(Op.ROUND)
    return trunc(a / b) if rounding_mode == "trunc" else a / b


def _softplus(x: Node, beta: Number = 1, threshold: Number = 20) -> Node:
    return where(x * beta > threshold, x, exp(x * beta).apply(Op.LOG1P) / beta)


def _elu(x: Node, alpha: Number = 1, scale: Number = 1, input_scale: Number = 1) -> Node:
    return scale * where(x > 0, x, alpha * (x * input_scale).apply(Op.EXPM1))


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).apply(Op.TANH))
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).apply(Op.ERF))


def _logaddexp(a: Node, b: Node) -> Node:
    return where(a < b, b + exp(a - b).apply(Op.LOG1P), a + exp(b - a).apply(Op.LOG1P))


def _primitive(op: Op) -> Callable[..., Node]:
    return lambda x, *others: x.apply(op, *others)


_SAME_NAME = (
    "neg sqrt exp expm1 log log1p sigmoid sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh"
)
_SAME_NAME += " erf erfc fmod floor round lt le eq ne where"

POINTWISE: dict[str, Callable[..., Node]] = {
    **{name: _primitive(Op[name.upper()]) for name in _SAME_NAME.split()},
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "mul": operator.mul,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "pow": operator.pow,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x**0.5,
    "hypot": lambda a, b: (a * a + b * b) ** 0.5,
    "exp2": lambda x: x.graph.constant(2) ** x,
    "log2": lambda x: x.apply(Op.LOG) / math.log(2),
    "log10": lambda x: x.apply(Op.LOG) / math.log(10),
    "logaddexp": _logaddexp,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "abs": absolute,
    "sign": sign,
    "sgn": sign,
    "heaviside": lambda x, value: where(x.apply(Op.EQ, 0), value, x > 0),
    "ceil": lambda x: -(-x).apply(Op.FLOOR),
    "trunc": trunc,
    "frac": lambda x: x - trunc(x),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "hardtanh": _hardtanh,
    "relu": lambda x: where(x <= 0, 0, x),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, slope * x),
    "_prelu_kernel": lambda x, slope: where(x > 0, x, slope * x),
    "softplus": _softplus,
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "gelu": _gelu,
    "silu": lambda x: x * x.apply(Op.SIGMOID),
    "mish": lambda x: x * _softplus(x, threshold=40).apply(Op.TANH),
    "log_sigmoid_forward": lambda x: -_logaddexp(-x, x.graph.zero),
    "gt": operator.gt,
    "ge": operator.ge,
    "isnan": isnan,
    "logical_not": lambda x: x.apply(Op.EQ, 0),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: truth(a) + truth(b),
    "logical_xor": lambda a, b: truth(a).apply(Op.NE, truth(b)),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "fill": lambda _, value: value,
    "zero": lambda x: x.graph.zero,
}
