"""A finished attack as users get it, and reading one from its folder."""

from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.results.attack.description import describe_run
from prgf_tf.results.attack.records import AttackResults
from prgf_tf.results.attack.report import success_chart
from prgf_tf.results.earlier_formats import upgraded_attack
from prgf_tf.results.html import as_notebook_output
from prgf_tf.results.saved_files import (
    HARDENING,
    RESULTS,
    SUMMARY,
    is_of_earlier_format,
    read_json,
    read_results,
)
from prgf_tf.results.text import as_text
from prgf_tf.results.verdict import judge_attack, parse_highest_rate


class Run(AttackResults):
    """A finished attack: its `results` in the order of the images, and its `summary`.

    The summary is what `summary.json` holds. It prints as a table, and a notebook shows its chart.
    """

    def __repr__(self) -> str:
        return as_text(describe_run(self))

    def _repr_html_(self) -> str:
        return as_notebook_output([*describe_run(self), success_chart([self])])

    def reasons_to_block(self, fail_above: float | str) -> list[str]:
        """Returns why the gate `--fail_above` is not passed. The list is empty if it is."""
        return judge_attack(self, parse_highest_rate(fail_above)).reasons_to_block


def read_run(folder: Path) -> Run:
    """Returns the attack that the folder holds, with the keys of today's format."""
    if (folder / HARDENING).is_file():
        raise InputError(
            f"{folder} holds a hardening; its audits are {folder / 'before'} and {folder / 'after'}"
        )
    if not (folder / RESULTS).is_file():
        raise InputError(f"{folder} is not an output folder: it has no {RESULTS}")
    if not (folder / SUMMARY).is_file():
        raise InputError(f"{folder} holds an unfinished run; give its command again to finish it")
    results, summary = read_results(folder / RESULTS), read_json(folder / SUMMARY)
    if is_of_earlier_format(summary):
        summary = upgraded_attack(summary, results)
    return Run(results, summary, folder)
