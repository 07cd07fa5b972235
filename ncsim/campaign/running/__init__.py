"""From curves to counts, in one process or on a cluster."""
