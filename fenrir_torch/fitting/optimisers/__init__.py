"""What a stage minimises with. Each optimiser is a `Descent`."""
