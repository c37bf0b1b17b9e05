"""The compiled backend. `binding` traces a model, and `plan` is the one way into the kernels."""
