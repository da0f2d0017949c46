"""Many files in one go."""
