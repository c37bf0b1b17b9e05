"""SBML models: `reading` gives a `Network`, and `translation` makes the `Schema` of a model file of that."""
