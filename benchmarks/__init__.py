"""Measures the figures that the manual quotes, and some that only guide the development.

A *case* is one measurement, which `python scripts/benchmark.py --cases=NAME` runs. Its function
yields the rows of a table, and its docstring says what is measured and what the columns mean.
Start reading at `cases.py`, which lists them all.

Most cases take the same three arguments, and ignore any that they have no use for:

- `reference` is the folder with other people's models and images (`--reference_dir`).
- `number_images` replaces the case's usual number of images, unless it is None.
- `device` holds the options for the processor or GPU.

In column names, "s" means seconds, a "pass" is the evaluation of a model on one image, and "its"
refers to the other program of a comparison. The speed of shared cores varies, so many timings are
set beside that of the bare model, which runs in turns with them. See `floor.py` and `turns.py`.
"""
