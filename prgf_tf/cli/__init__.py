"""Flags, printing and exit codes. Nothing here imports TensorFlow before it is needed."""
