"""Presents the results of a single attack, such as `prgf attack` runs.

Start with `run.py`, which has the public `Run` and reads one from its folder. `report.py` builds
its HTML page.
"""
