"""From settings to curves."""
