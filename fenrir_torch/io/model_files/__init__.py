"""Models written as YAML."""
