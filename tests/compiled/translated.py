from fenrir_torch.compiled.tracing.program import Derivatives, translate


def programs(recording, order, jacobian):
    return translate(recording).translation.programs(Derivatives(order, jacobian))
