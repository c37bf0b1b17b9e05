"""The limit sweep: the likelihood as κ → 0, which needs no covariance.

A filter with a fixed gain is a multistep method in Nordsieck form. This one has the gains of the backward
differentiation formulas, and chooses its own steps and orders as in Radhakrishnan and Hindmarsh (1993).
Like the filter it linearises once a step, at the prediction.

Every number is a *dual*: a row with its value first, and then its derivatives by the variables.
"""
