"""A run in a few lines, for a terminal or a notebook."""

from prgf_tf.results.attack.records import AttackResults
from prgf_tf.results.blocks import Lines, Table
from prgf_tf.results.page_parts import framed
from prgf_tf.results.result import FRESH_DRAWS
from prgf_tf.results.statistics import describe


def describe_run(run: AttackResults) -> Lines:
    """Returns a title, the table of figures, and whether they are reliable."""
    title = "{method} against {model}, in {norm} with epsilon {epsilon:.4g}"
    return framed(title.format(**run.settings), [figures_table(run)], run.summary)


def figures_table(run: AttackResults) -> Table:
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
