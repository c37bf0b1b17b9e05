"""From a config, as plain data, to a model and its data."""
