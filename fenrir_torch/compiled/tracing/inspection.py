"""What the graph of a field says about points and paths: its `Terms`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fenrir_torch.compiled.tracing.graph import Function, Node, Op, ancestors
from fenrir_torch.compiled.tracing.pace import pace_tape
from fenrir_torch.compiled.tracing.program import Traced, Translation, graphs
from fenrir_torch.compiled.tracing.spelling import spelt
from fenrir_torch.compiled.tracing.tape import Tape, assemble, loaded, run, run_along
from fenrir_torch.problem import Grid
from fenrir_torch.support.arrays import Floats

_DEEP = 1e-3  # of a margin's largest size: further than this beyond an edge is not the solver's error


def _along(
    tape: Tape, parameters: Floats, times: Floats, states: Floats, last: Floats | None = None
) -> Floats:
    """The outputs at each time. `last` has the values of one more parameter."""
    columns = [times[:, None], states, np.broadcast_to(parameters, (len(times), len(parameters)))]
    out = np.empty((len(times), len(tape.outputs)))
    for start in range(0, len(times), chunk := 1 + 2**20 // (2 + states.shape[1] + len(parameters))):
        parts = [x[start : start + chunk] for x in (*columns, *(() if last is None else [last[:, None]]))]
        run_along(
            tape, tape.registers.copy(), np.ascontiguousarray(np.hstack(parts)), out[start : start + chunk]
        )
    return out


def with_edges(traced: Traced, t: float, y: Floats, is_field: bool = True) -> tuple[Traced, bool]:
    """The function, continued beyond its edges for a solution from here; and whether a power's base is 0."""
    for sided in (True, False):
        translation = traced.translation.continued(sided, is_field)
        if not translation.edges:
            return traced if translation is traced.translation else replace(
                traced, translation=translation
            ), False
        numbers, singular, inside = traced.numbers(), False, True
        for (function, places), state in zip(translation.members, y.reshape(-1, y.shape[-1]), strict=True):
            if (found := translation.edges.get(function)) is not None:
                registers = loaded(found[1], len(state), numbers[places])
                registers[0], registers[1 : 1 + len(state)] = t, state
                run(found[1], registers)
                for edge, margin in zip(found[0], registers[found[1].outputs].tolist(), strict=True):
                    singular |= edge.of_power and margin == 0
                    inside &= edge.of_power or not margin < 0
        if inside:
            break
    return replace(traced, translation=translation), singular


def paces_of(translation: Translation, numbers: Floats, grid: Grid, path: Floats) -> Floats | None:
    """For each step, the worst in the batch. None if no term bends with t."""
    written = translation.written or translation
    if not any(map(pace_tape, written.tapes)):
        return None
    starts, ends = (grid.times + grid.nudges)[:-1], (grid.times - grid.nudges)[1:]
    worst, paths = np.zeros(len(ends)), path.reshape(-1, *path.shape[-2:])
    for k, (function, places) in enumerate(written.members):
        if (tape := pace_tape(function)) is not None:
            worst = np.fmax(
                worst, _along(tape, numbers[places], ends, paths[k % len(paths), :-1], starts)[:, 0]
            )
    # As in the limit sweep, the shortest steps pass, since a denominator may be 0 at a point.
    return np.where(ends - starts > 1e-9 * (grid.times[-1] - grid.times[0]), worst, 0.0)


@dataclass(eq=False, slots=True)
class GraphTerms:
    traced: Traced
    names: Sequence[str] | None  # of the states

    @property
    def continued(self) -> bool:
        return bool(self.traced.translation.edges)

    def numbers(self) -> Floats:
        return self.traced.numbers()

    def paces(self, grid: Grid, path: Floats) -> Floats | None:
        return paces_of(self.traced.translation, self.numbers(), grid, path)

    def _members(self, states: Floats) -> Iterator[tuple[Function, Function, Floats, Floats]]:
        """As it runs, as written, its parameters and its states."""
        own, numbers = self.traced.translation, self.numbers()
        for k, ((function, places), (written, _)) in enumerate(
            zip(own.members, (own.written or own).members, strict=True)
        ):
            yield function, written, numbers[places], states[k % len(states)]

    def beyond(self, times: Floats, path: Floats) -> tuple[float, str] | None:
        own = self.traced.translation
        for function, written, numbers, states in self._members(path.reshape(-1, *path.shape[-2:])):
            if function not in own.edges or own.written is None:
                continue
            sizes = np.nan_to_num(np.abs(states)).max(0)
            states = np.where(sizes > 1e-12 * sizes.max(), states, 0.0)  # the others may be nothing but error
            margins = np.nan_to_num(_along(own.edges[function][1], numbers, times, states))
            deep = margins < -_DEEP * np.abs(margins).max(0)
            rows = np.flatnonzero(deep.any(1))
            tapes = own.tapes[function], own.written.tapes[written]
            ours, theirs = (_along(tape, numbers, times[rows], states[rows]) for tape in tapes)
            # A branch that is not taken may be beyond its edge.
            for row in rows[~np.isclose(ours, theirs, 1e-6, 0).all(1)][:1]:
                term = own.edges[function][0][deep[row].argmax()].term
                return float(times[row]), self._spelt(
                    term, written, _values(written, [term], numbers, times[row], states[row])
                )
        return None

    def undefined(self, t: float, y: Floats, before: tuple[float, Floats] | None = None) -> str | None:
        earlier = (y if before is None else before[1]).reshape(-1, y.shape[-1])
        for k, (function, written, numbers, state) in enumerate(self._members(y.reshape(earlier.shape))):
            function = written if before is None else function
            values = _values(function, function.outputs, numbers, t, state)
            for z in (z for z in function.outputs if not np.isfinite(values[z])):
                while wrong := [x for x in _used(z, values) if x.varies and not np.isfinite(values[x])]:
                    z = wrong[0]
                return self._spelt(z, function, values) if z.varies else f"a parameter of {values[z]}"
            if before is not None:
                old = _values(function, function.outputs, numbers, before[0], earlier[k])
                for z in (
                    z for z in values if z.op is Op.DIV and values[z.operands[1]] * old[z.operands[1]] < 0
                ):
                    return self._spelt(z, function, values)
        return None

    def is_definition(self, state: int) -> bool:
        function = self.traced.translation.members[0].function
        return any(function.outputs[state] is y for k, y in enumerate(function.y) if k != state)

    def is_finite(self, t: float, y: Floats) -> bool:
        if self.beyond(np.array([t]), y[..., None, :]) is not None:
            return False
        tapes = self.traced.translation.tapes
        members = self._members(y.reshape(-1, y.shape[-1]))
        return all(
            np.isfinite(_along(tapes[f], numbers, np.array([t]), x[None])).all()
            for f, _, numbers, x in members
        )

    def _spelt(self, term: Node, function: Function, values: dict[Node, float]) -> str:
        names = self.names or [f"y[{i}]" for i in range(len(function.y))]
        return spelt(term, {function.t: "t", **dict(zip(function.y, map(str, names), strict=False))}, values)


def _values(
    function: Function, roots: Sequence[Node], parameters: Floats, t: float, y: Floats
) -> dict[Node, float]:
    with graphs:
        nodes = tuple(ancestors(roots))
        tape = assemble(function._replace(outputs=nodes))
    return dict(zip(nodes, _along(tape, parameters, np.array([t]), y[None])[0].tolist(), strict=True))


def _used(z: Node, values: dict[Node, float]) -> Sequence[Node]:
    return [z.operands[1 if values[z.operands[0]] else 2]] if z.op is Op.WHERE else z.operands
