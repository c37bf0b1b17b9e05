"""Reading a long, fixed table in a time that does not grow with its length.

These are torch operations, so the tracer sees them. A table goes by a number that follows from its content.
"""

import hashlib
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.support.arrays import Floats

TABLES = WeakValueDictionary[int, "Lookup"]()


class Lookup:
    """`packed` is the count of rows and of columns, and then the rows. The first column is increasing."""

    packed: Floats
    number: int

    def __new__(cls, rows: Floats) -> "Lookup":
        packed = np.append(rows.shape, rows)
        number = int.from_bytes(hashlib.blake2b(packed.tobytes(), digest_size=6).digest())
        made = object.__new__(cls)
        made.packed, made.number = packed, number
        return TABLES.setdefault(number, made)

    def __reduce__(self) -> tuple[Any, ...]:
        return Lookup, (rows_of(self.packed),)

    def row(self, x: Tensor) -> list[Tensor]:
        """The last one whose first entry is at most x, or else the first."""
        index = torch.ops.fenrir_torch.piece(x, self.number)
        return [torch.ops.fenrir_torch.entry(index, self.number, k) for k in range(int(self.packed[1]))]


def rows_of(packed: Floats) -> Floats:
    return packed[2 : 2 + int(packed[0] * packed[1])].reshape(int(packed[0]), -1)


def piece(x: Tensor, packed: Floats) -> Tensor:
    return torch.as_tensor(rows_of(packed)[1:, 0].searchsorted(x.numpy(force=True), "right"), device=x.device)


def entry(index: Tensor, packed: Floats, column: Any) -> Tensor:
    return torch.tensor(
        rows_of(packed)[index.numpy(force=True).astype(np.int64), column], device=index.device
    )


_library = torch.library.Library("fenrir_torch", "FRAGMENT")  # type: ignore[no-untyped-call]
for _schema, _function in (
    ("piece(Tensor x, int table) -> Tensor", lambda x, table: piece(x, TABLES[table].packed)),
    (
        "entry(Tensor index, int table, int column) -> Tensor",
        lambda x, table, k: entry(x, TABLES[table].packed, k),
    ),
):
    _library.impl(_library.define(_schema), _function, "CompositeExplicitAutograd")  # type: ignore[no-untyped-call]
