"""Implements the `prgf` command: it parses flags, calls a workflow, prints, and sets the status.

Start with `main.py`, which calls `main` in the module that has the command's name. `flags.py` makes
each command's flags from the dataclasses of its options. Whatever needs TensorFlow is imported
inside functions, so that `--help` and a mistyped flag get an answer at once.
"""
