"""Compares two attacks, audits or profiles image by image, and judges whether the second is worse.

Throughout, A is the first of the two, such as the last release, and B is the second.

Start with `compare.py`, which puts a comparison together. `pairing.py` matches the images, and
`attacks.py` and `audits.py` compute the differences. A gate on them needs two things: the
conditions of `comparability.py`, that like is compared with like, and those of `gate.py`, that B is
no worse. The statistical tests for the latter are in `regressions.py`.
"""
