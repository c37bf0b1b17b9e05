"""The parts of an `Objective`: its runs, variables and priors, and the ways to evaluate a run."""
