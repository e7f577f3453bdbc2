"""The measurements behind the manual's figures. `scripts/benchmark.py` runs them."""
