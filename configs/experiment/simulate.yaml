# @package _global_
# The model at its fixed and starting values, without data.
experiment:
  _target_: fenrir_torch.cli.unfitted.simulate
times: null # the last time; or a list, or {first, last} with a count or a step
