"""Parts by name: their options, checks, and the spelling ``name(option=value)``. Loads no TensorFlow."""
