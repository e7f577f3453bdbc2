"""Defines the types and utilities that all other packages share, and imports none of those.

Start with the types that users can bring their own versions of. A `Threat` (`threat.py`, with the
built-in ones in `threats/`) says what an attacker may change, and a `Goal` (`goal.py`) says what
counts as fooling the target. An `Attack` (`attack.py`) is a generator that is given a `Problem`
(`problem.py`) and yields the requests of `requests.py` to the engine.

Only `ball.py`, `ascent.py`, `graphs.py` and `random_stream.py` load TensorFlow when they are
imported. The others must not, so that `--help` and reading results stay quick.
"""
