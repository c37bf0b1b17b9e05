"""Starting the derivatives from the Taylor expansion x(y), and the adjoint of that.

The mean becomes x(y). With T the Jacobian of x, δ becomes T δ_y and each covariance T P_yy Tᵀ. At t0
there is no covariance yet, so T is not needed.
"""

from fenrir_torch.compiled.dense.layout import Record, Size, Work
from fenrir_torch.compiled.dense.linalg import add_outer, apply, axpy, clear, copy, dot
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.layout import Model, Nodes, entry
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.compiled.routines import evaluate, evaluate_adjoint, output, output_adjoint


@inlined
def expand(model: Model, nodes: Nodes, index: int, record: Record, work: Work, size: Size) -> Pointer:
    """Set `work.x` to the factors τ^k/k! and `work.tangents` to Tᵀ. Returns the recorded heads."""
    d, n, kept = size.d, size.d * (size.q + 1), entry(record.restarts, nodes.restart[index])
    evaluate(model.taylor, nodes.times[index] + nodes.nudges[index], at(kept, model.paired * size.head), d)
    for r in range(n):
        work.x[r] = 1.0 if r < d else work.x[r - d] * nodes.unit / (r // d)
        for i in range(d if index > 0 else 0):
            work.tangents[i * size.ld + r] = work.x[r] * output(model.taylor, n + r * d + i)
    return kept


@inlined
def restart(
    model: Model, nodes: Nodes, index: int, state: Pointer, record: Record, work: Work, size: Size
) -> None:
    d, ld, kept = size.d, size.ld, entry(record.restarts, nodes.restart[index])
    for b in range(2):
        copy(at(kept, b * size.head), at(state, b * size.block), size.head)
    expand(model, nodes, index, record, work, size)
    for b in range(1 + model.paired if index > 0 else 0):
        block, before = at(state, b * size.block), at(kept, b * size.head)
        clear(block, size.block)
        for i in range(d):
            axpy(block, before[i], at(work.tangents, i * ld), ld)
            clear(work.product, ld)
            for m in range(d):
                axpy(work.product, before[(1 + i) * ld + m], at(work.tangents, m * ld), ld)
            add_outer(at(block, ld), 1.0, at(work.tangents, i * ld), work.product, ld, ld, ld)
    mean = at(state, model.paired * size.block)
    for r in range(d * (size.q + 1)):
        mean[r] = work.x[r] * output(model.taylor, r)


@inlined
def pull_back(block: Pointer, work: Work, size: Size) -> None:
    """v ← Tᵀ v and A ← Tᵀ A T, in the entries of y. Leaves (A T)ᵀ in `work.product`."""
    d, ld = size.d, size.ld
    for i in range(d):
        work.c_bar[i] = dot(at(work.tangents, i * ld), block, ld)
        apply(at(work.product, i * ld), at(block, ld), at(work.tangents, i * ld), ld, ld)
    clear(block, size.block)
    for i in range(d):
        block[i] = work.c_bar[i]
        for m in range(d):
            block[(1 + i) * ld + m] = dot(at(work.tangents, i * ld), at(work.product, m * ld), ld)


@inlined
def restart_adjoint(
    model: Model, nodes: Nodes, index: int, state_bar: Pointer, record: Record, work: Work, size: Size
) -> None:
    d, ld, n = size.d, size.ld, size.d * (size.q + 1)
    kept = expand(model, nodes, index, record, work, size)
    mean_bar = at(state_bar, model.paired * size.block)
    for r in range(n):
        output_adjoint(model.taylor, r, work.x[r] * mean_bar[r])
    clear(mean_bar, ld)
    if index == 0:  # the state at t0 is certain, so nothing else that is done there matters
        clear(state_bar, 2 * size.block)
    else:
        clear(work.tangents_bar, d * ld)
        for b in range(1 + model.paired):
            block, before = at(state_bar, b * size.block), at(kept, b * size.head)
            for i in range(d):
                axpy(at(work.tangents_bar, i * ld), before[i], block, ld)
            pull_back(block, work, size)
            for i in range(d):
                for m in range(d):
                    axpy(
                        at(work.tangents_bar, i * ld),
                        2 * before[(1 + i) * ld + m],
                        at(work.product, m * ld),
                        ld,
                    )
        for r in range(n):
            for i in range(d):
                output_adjoint(model.taylor, n + r * d + i, work.x[r] * work.tangents_bar[i * ld + r])
    evaluate_adjoint(model.taylor, pointer(model.taylor.registers), mean_bar, d)
