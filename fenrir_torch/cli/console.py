"""A console on which printing cannot fail, so that no result is lost to it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

_STAND_INS = str.maketrans({"−": "-", "…": "...", "±": "+-", "·": "*", "²": "^2", "×": "x", "–": "-"})


class _Tolerant:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError):  # such as a pipe whose reader has ended
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                encoding = self._stream.encoding
                self._stream.write(
                    text.translate(_STAND_INS).encode(encoding, "backslashreplace").decode(encoding)
                )
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def tolerant() -> Iterator[None]:
    streams = sys.stdout, sys.stderr
    sys.stdout, sys.stderr = (stream and _Tolerant(stream) for stream in streams)
    try:
        yield
    finally:
        sys.stdout, sys.stderr = streams
