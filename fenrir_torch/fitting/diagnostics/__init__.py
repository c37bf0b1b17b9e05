"""What the end of a search means: errors, notes and the verdict."""
