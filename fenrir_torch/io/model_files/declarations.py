"""A model file's numbers, estimates and tables."""

from fenrir_torch.io.model_files.outline import Item
from fenrir_torch.io.model_files.schema import Estimate, Tabulated, check_estimable

MAX_INPUT_ROWS = 100_000


def is_number(node: Item) -> bool:
    try:
        node.number()
    except ValueError:
        return False
    return True


def quantity(node: Item, name: str, needs_start: bool, more: tuple[str, ...] = ()) -> float | Estimate:
    if not isinstance(node.content, dict):
        if not is_number(node):
            raise node.error(
                f"{node.label} must be a number such as 0.5 (fixed) or {{start: 0.5, lower: 0}} (estimated); "
                "a formula belongs in definitions"
            )
        return node.number()
    fields = node.fields(("start", "lower", "upper", *more), required=("start",) * needs_start)
    unbounded = {"lower": ("-inf", "-.inf"), "upper": ("inf", ".inf")}
    given = {
        key: x.number()
        for key, x in fields.items()
        if key not in more and x.content not in unbounded.get(key, ())
    }
    estimate = Estimate(given.pop("start", None), **given)
    if estimate.lower >= estimate.upper:
        raise node.error(f"{node.label} needs lower < upper; to fix it, give a plain number")
    if estimate.start is not None and not estimate.lower <= estimate.start <= estimate.upper:
        raise node.error(f"{node.label} starts at {estimate.start:g}, outside its bounds")
    try:
        check_estimable(name)
        estimate.param()
    except ValueError as error:
        raise node.error(str(error)) from None
    return estimate


def tabulated(node: Item) -> Tabulated:
    keys = ("times", "values", "interpolation")
    fields = node.fields(keys, required=keys)
    times, values = ([item.number() for item in fields[key].items()] for key in keys[:2])
    if len(times) > MAX_INPUT_ROWS:
        raise node.error(f"an input may have {MAX_INPUT_ROWS} times, got {len(times)}")
    table = Tabulated(times, values, fields["interpolation"].text())
    try:
        table.input()
    except ValueError as error:
        raise node.error(f"in {node.label}, {error}") from None
    return table


def varies(node: Item) -> bool:
    """Whether a parameter drifts."""
    if not isinstance(node.content, dict) or "varies" not in node.content:
        return False
    if (text := node.content["varies"].text().lower()) not in ("true", "false"):
        raise node.error(f"varies must be true or false, got {text[:50]!r}")
    return text == "true"


def variance(node: Item) -> float | Estimate:
    """Of process noise. An estimated one needs neither a start nor a lower bound."""
    found = quantity(node, "process_noise", needs_start=False)
    if isinstance(found, Estimate):
        found = found._replace(lower=max(found.lower, 0.0))
    if min(x for x in (found if isinstance(found, Estimate) else [found]) if x is not None) < 0:
        raise node.error(f"the process noise of {node.label} is a variance, and cannot be negative")
    return found
