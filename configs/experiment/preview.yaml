# @package _global_
# The model at its starting values beside the data, without a fit.
experiment:
  _target_: fenrir_torch.cli.unfitted.preview
