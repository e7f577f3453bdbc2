"""Runs `prgf train_cifar10` from this checkout, whether or not the package is installed."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from prgf_tf.cli.main import run_command

if __name__ == "__main__":
    sys.exit(run_command("train_cifar10"))
