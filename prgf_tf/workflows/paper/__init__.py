"""Reproduces the PRGF paper's tables and figures, and ranks attack methods on one model.

This package does the work of `prgf reproduce` and `prgf rank`. Start with `cells.py`, where a
*cell* is one method against one target, and `experiment_runner.py`, which runs cells. `tables.py`
sets the results beside the paper's, and `findings.py` tests the paper's claims on them.

The results of a cell can be kept in a small file (`outcomes.py`), from which `verdicts.py` rebuilds
all tables and verdicts without any model, and without importing TensorFlow.
"""
