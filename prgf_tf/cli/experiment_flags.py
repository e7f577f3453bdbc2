"""What `prgf reproduce` and `prgf rank` share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.cli import flag_sets
from prgf_tf.cli.startup import open_executor, start_tensorflow
from prgf_tf.loading.options import LoadOptions
from prgf_tf.settings import Settings

if TYPE_CHECKING:
    from prgf_tf.paper.laboratory import Laboratory


def define_experiment(flag: flag_sets.FlagSet, output_dir: str, max_queries: int) -> None:
    flag_sets.define_labels(flag)
    flag.whole("max_queries", max_queries, "The budget for each image.")
    flag.whole("dataprior_size", Settings().dataprior_size, "The side of the data prior's grid.")
    flag.text("output_dir", output_dir, "Where everything goes. Finished runs there are reused.")
    flag.switch("overwrite", "Runs everything again.")
    flag_sets.define_loading(flag)
    flag_sets.define_serving(flag)
    flag_sets.define_device(flag)
    flag_sets.define_workers(flag)


@contextlib.contextmanager
def open_laboratory(
    flag: flag_sets.FlagSet, input_dir: Path, number_images: int
) -> Iterator["Laboratory"]:
    options = flag.build(LoadOptions)
    start_tensorflow(flag)
    from prgf_tf.cli.terminal import download_bars, progress_bar, say
    from prgf_tf.paper.laboratory import Laboratory

    with open_executor(flag) as executor, download_bars():
        yield Laboratory(
            input_dir=input_dir,
            labels=flag.labels or None,
            first_label=flag.first_label,
            number_images=number_images,
            output_dir=Path(flag.output_dir),
            overwrite=flag.overwrite,
            options=options,
            executor=executor,
            command=flag.command_line,
            progress=progress_bar,
            tell=say,
        )
