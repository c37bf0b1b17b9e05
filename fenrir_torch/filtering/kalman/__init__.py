"""The extended Kalman filter of a model with process noise, and its smoother; see docs/method.md."""
