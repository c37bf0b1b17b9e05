"""Choosing the steps, and verifying them."""
