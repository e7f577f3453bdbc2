"""Measures the figures of the manual, with the code of this checkout.

`--cases=NAME` chooses among the measurements that `benchmarks/cases.py` lists.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.command import main
from prgf_tf.cli.main import run_main

if __name__ == "__main__":
    sys.exit(run_main(main, sys.argv[1:]))
