"""A run in a few lines, for a terminal or a notebook."""

from prgf_tf.reports.result import FRESH_DRAWS
from prgf_tf.reports.saved_run import Run
from prgf_tf.reports.statistics import describe
from prgf_tf.reports.text import Table


def figures_table(run: Run) -> Table:
    summary = run.summary
    figures = [
        ("attacked", f"{summary['attacked']} of {summary['images']} images"),
        ("clean accuracy", describe(summary, "clean_accuracy")),
        ("accuracy under this attack", describe(summary, "robust_accuracy")),
        ("success rate", describe(summary, "success_rate")),
        ("mean queries", describe(summary, "mean_queries")),
        ("median queries", describe(summary, "median_queries")),
        ("adversarial as PNG", f"{summary['png_successes']} of {summary['successes']}"),
    ]
    if nearest := summary["median_fooled_at"]:
        figures.append(("median distance at which it was fooled", f"{nearest:.3g}"))
    if (held := summary["held_successes"]) is not None:
        figures.append(
            (f"hold in most of {FRESH_DRAWS} fresh draws", f"{held} of {summary['successes']}")
        )
    return Table(["result", "value (95% interval)"], figures)
