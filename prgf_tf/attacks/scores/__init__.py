"""Holds the attacks that see the target's scores, and perhaps the gradients of surrogates.

Start with `rgf.py`, the simplest, and then read `prgf_bs.py` and `prgf_ga.py`, the methods of the
PRGF paper. `prgf_plus/` and `prgf_sparse.py` are this project's own, and the other attacks are
published ones to compare with.
"""
