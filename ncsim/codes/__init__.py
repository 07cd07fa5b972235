"""Channel codes: the base class, and one code a file."""
