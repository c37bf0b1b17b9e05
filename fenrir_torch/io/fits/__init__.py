"""Saved fits, and the files of an output folder."""
