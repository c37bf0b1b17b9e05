"""The extended Kalman filter of a model with process noise, on duals; see docs/method.md.

As in the limit sweep, every number is a value followed by its derivatives. So one sweep gives the one-step
prediction errors and their variances with their Jacobians.
"""
