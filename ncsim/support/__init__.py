"""What knows nothing of radio: errors, notices, threads, the disk, and loading TensorFlow."""

from ncsim.support.checks import InputError as InputError
