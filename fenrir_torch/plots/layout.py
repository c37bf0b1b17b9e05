"""Panels, legends and labels."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def panels(
    axes: Any,
    count: int,
    columns: int | None = None,
    size: tuple[float, float] = (3.6, 2.1),
    least: float = 8,
) -> list["Axes"]:
    """`count` axes: those given, or new ones of about `size` inches in a figure at least `least` wide."""
    from matplotlib.figure import Figure

    if axes is not None and not isinstance(axes, Figure):
        given = list(np.ravel(axes))
        if len(given) < count:
            raise ValueError(f"this plot has {count} panels, but got {len(given)} axes; pass more, or None")
        return given[:count]
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.figure()
    columns = columns or (1 if count <= 3 else math.ceil(math.sqrt(count)))
    rows = -(-count // columns)
    axes.set_size_inches(max(least, size[0] * columns), 1.2 + size[1] * rows)
    axes.set_layout_engine("constrained")
    made = [axes.add_subplot(rows, columns, index + 1) for index in range(count)]
    for own in made:
        own.spines[["top", "right"]].set_visible(False)
    return made


def legend(axes: Any, drawn: Sequence["Axes"]) -> None:
    """One for all panels: below them in a figure of our own, and else in the first."""
    from matplotlib.figure import Figure

    found = {text: mark for own in drawn for mark, text in zip(*own.get_legend_handles_labels(), strict=True)}
    marks, texts = list(found.values()), list(found)
    if found and (axes is None or isinstance(axes, Figure)):
        columns = len(texts) if sum(len(text) + 6 for text in texts) < 92 else 2 + (len(texts) > 4)
        drawn[0].figure.legend(marks, texts, loc="outside lower center", ncols=columns, frameon=False)
    elif found:
        drawn[0].legend(marks, [textwrap.fill(text, 30) for text in texts], fontsize="small")


def as_label(name: object, width: int = 28) -> str:
    """A user's name, which must not be read as mathematics or TeX: pass it with `PLAIN`."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return textwrap.fill(printable, width, max_lines=3, placeholder="…")


PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def remark(axes: "Axes", text: str) -> None:
    """Say why a panel is empty."""
    axes.text(0.5, 0.5, textwrap.fill(text, 45), ha="center", va="center", transform=axes.transAxes, **PLAIN)
    axes.set(xticks=[], yticks=[])
