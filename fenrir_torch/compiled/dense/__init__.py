"""The filter for a full covariance."""
