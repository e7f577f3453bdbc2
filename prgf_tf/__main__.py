"""`python -m prgf_tf`."""

import sys

from prgf_tf.cli.main import main

sys.exit(main())
