"""Provides the parts of the attacks that paint squares: a few single pixels, or one patch.

Start with `painter.py`, which represents and edits the squares, for white-box attacks too.
`prgf_sparse` combines `random_search.py` with `surrogate_proposer.py`, which uses `screening.py`.
"""
