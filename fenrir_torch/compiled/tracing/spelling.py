"""A term of a graph as text, for messages."""

from collections.abc import Mapping

from fenrir_torch.compiled.tracing.graph import Node, Op

_DEPTH = 4
_SIGNS = {Op.ADD: (" + ", 0), Op.SUB: (" - ", 0), Op.MUL: ("*", 1), Op.DIV: ("/", 1), Op.POW: ("^", 2)}


def spelt(
    z: Node, names: Mapping[Node, str], values: Mapping[Node, float], depth: int = 0, rank: int = 0
) -> str:
    """Parameters appear as their values. `rank` is how tightly the surrounding operation binds."""
    if z in names or not z.varies:
        return names.get(z) or f"{values[z]:.4g}"
    if depth == _DEPTH:
        return "..."
    if z.op not in _SIGNS:
        inner = ", ".join(spelt(x, names, values, depth + 1, 2 * (z.op is Op.NEG)) for x in z.operands)
        return f"-{inner}" if z.op is Op.NEG else f"{z.op.name.lower()}({inner})"
    sign, own = _SIGNS[z.op]
    ranks = own + (z.op is Op.POW), own + (z.op not in (Op.ADD, Op.MUL))
    text = sign.join(spelt(x, names, values, depth + 1, k) for x, k in zip(z.operands, ranks, strict=True))
    return f"({text})" if own < rank else text
