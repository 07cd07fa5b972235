"""Fading channels: the base class, and one channel a file."""
