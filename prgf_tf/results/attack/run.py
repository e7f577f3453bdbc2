"""Defines `Run`, the finished attack that users get, and reads one from its output folder."""

from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.results.attack.report import success_chart
from prgf_tf.results.blocks import Table, TextBlocks
from prgf_tf.results.earlier_formats import upgrade_attack
from prgf_tf.results.page_parts import describe_reliability
from prgf_tf.results.rendering import as_notebook_output, as_text
from prgf_tf.results.result import FRESH_DRAWS, AttackResults
from prgf_tf.results.saved_files import (
    HARDENING,
    RESULTS,
    SUMMARY,
    is_of_earlier_format,
    read_json,
    read_results,
)
from prgf_tf.results.statistics import describe_figure
from prgf_tf.results.verdict import judge_attack, parse_highest_rate


class Run(AttackResults):
    """Holds a finished attack, as `attack` and `evaluate` return it.

    It prints as a table, and a notebook also shows its success rate against the queries.

    Attributes:
        results: A `Result` for each image, in the order of the images.
        summary: The dict that `summary.json` holds, with keys such as `success_rate`.
        folder: The output folder, or None if the run had none.
    """

    def reasons_to_block(self, fail_above: float | str) -> list[str]:
        """Judges the run by the gate `--fail_above`.

        Args:
            fail_above: The highest success rate that passes, from 0 to 1.

        Returns:
            The reasons why the gate is not passed. The list is empty if it is.
        """
        return judge_attack(self, parse_highest_rate(fail_above)).reasons_to_block

    def __repr__(self) -> str:
        return as_text(_describe_run(self))

    def _repr_html_(self) -> str:
        return as_notebook_output([*_describe_run(self), success_chart([self])])


def read_run(folder: Path) -> Run:
    """Returns the finished attack that the folder holds, with the keys of today's format."""
    if (folder / HARDENING).is_file():
        raise InputError(
            f"{folder} holds a hardening; its audits are {folder / 'before'} and {folder / 'after'}"
        )
    if not (folder / RESULTS).is_file():
        raise InputError(f"{folder} is not an output folder: it has no {RESULTS}")
    if not (folder / SUMMARY).is_file():
        raise InputError(f"{folder} holds an unfinished run; give its command again to finish it")
    results = read_results(folder / RESULTS)
    summary = read_json(folder / SUMMARY)
    if is_of_earlier_format(summary):
        summary = upgrade_attack(summary, results)
    return Run(results, summary, folder)


def _describe_run(run: AttackResults) -> TextBlocks:
    """Returns a title, the table of figures, and a line on whether they are reliable."""
    title = "{method} against {model}, in {norm} with epsilon {epsilon:.4g}".format(**run.settings)
    return [title, figures_table(run), describe_reliability(run.summary)]


def figures_table(run: AttackResults) -> Table:
    """Returns the run's main figures as the table that a terminal or a notebook shows."""
    summary = run.summary
    successes = summary["successes"]
    rows = [
        ("attacked", f"{summary['attacked']} of {summary['images']} images"),
        ("clean accuracy", describe_figure(summary, "clean_accuracy")),
        ("accuracy under this attack", describe_figure(summary, "robust_accuracy")),
        ("success rate", describe_figure(summary, "success_rate")),
        ("mean queries", describe_figure(summary, "mean_queries")),
        ("median queries", describe_figure(summary, "median_queries")),
        ("adversarial as PNG", f"{summary['png_successes']} of {successes}"),
    ]
    distance = summary["median_fooled_at"]
    if distance:
        rows.append(("median distance at which it was fooled", f"{distance:.3g}"))
    held = summary["held_successes"]
    if held is not None:
        rows.append((f"hold in most of {FRESH_DRAWS} fresh draws", f"{held} of {successes}"))
    return Table(["result", "value (95% interval)"], rows)
