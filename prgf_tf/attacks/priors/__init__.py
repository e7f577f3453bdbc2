"""Provides what an attack knows before it queries: surrogates' gradients, and likely patterns.

For the PRGF paper's methods, read `probing.py`, `transfer.py` and `theory.py`. The project's own
`prgf_plus` and `prgf_label` use the rest: `surrogates.py` for gradients that transfer well, and
`waves.py` for patterns that classifiers respond to.
"""
