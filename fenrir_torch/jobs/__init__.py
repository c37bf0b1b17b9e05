"""Independent, resumable tasks: starts, profiles and the runs of a study alike."""
