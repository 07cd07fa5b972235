"""Designing the points of all users together. Gradients are written out in NumPy; a demapper judges the results."""
