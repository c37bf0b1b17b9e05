"""Attempts from many starts, each a route of stages."""
