"""The commands whose tasks the jobs of any Hydra launcher can share.

An experiment lists its tasks and passes them to `sharing.outcomes`. A job stops there, once it has done its
share. `gather` runs the experiment again, and this time gets what the jobs left.
"""
