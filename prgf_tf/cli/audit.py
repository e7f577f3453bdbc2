"""Implements `prgf audit`, which measures a model's robust accuracy at several values of ε.

With `--threats` it makes a profile, which is one audit for each of several threats.
"""

from typing import TYPE_CHECKING

from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import (
    DEFAULT_NUMBER_IMAGES,
    build_inputs,
    build_run_options,
    in_output_folder,
    report_verdict,
    with_images_found,
)
from prgf_tf.cli.startup import start_tensorflow, start_tensorflow_before_user_code
from prgf_tf.cli.terminal import Terminal, say, show_lines
from prgf_tf.core.errors import InputError
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.results.saved_files import REPORT
from prgf_tf.workflows.auditing.options import AuditOptions

if TYPE_CHECKING:
    from prgf_tf.results.audit.audit import Audit
    from prgf_tf.results.audit.profile import Profile

_COMMON_FLAGS = (
    "model",
    "input_dir",
    "labels",
    "number_images",
    "threat",
    "threats",
    "epsilons",
    "target_class",
    "max_queries",
    "min_robust_accuracy",
    "output_dir",
    "time_limit",
)
_MAX_ERRORS_LISTED = 20  # the output folder has them all


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = _define_flags()
    flags.parse(arguments)
    running = build_run_options(flags)
    start_tensorflow_before_user_code(running, arguments)
    options = flags.build(AuditOptions)
    inputs = build_inputs(flags)
    if not inputs.model:
        raise InputError("--model is needed: prgf audit --model=model.keras --input_dir=images")
    inputs = with_images_found(inputs)

    start_tensorflow(running.local_device)
    from prgf_tf.results.audit.profile import Profile
    from prgf_tf.workflows.auditing.workflow import run_audit

    terminal = Terminal()
    kind = "audit" if options.threats is None else "profile"
    with in_output_folder(running, kind) as running:
        outcome = run_audit(inputs, options, running, terminal)
    if isinstance(outcome, Profile):
        _show_profile(outcome, terminal)
    else:
        _show_audit(outcome, terminal)
    say(f"Report: {outcome.folder}/{REPORT}")
    return report_verdict(outcome.verdict, outcome.summary)


def _define_flags() -> Flags:
    flags = Flags(
        "audit",
        "Measures robust accuracy at several epsilons, as the worst case of several attacks.\n"
        "Exit status: 0 done, 1 the run or an image failed, 2 wrong input, 3 the gate.",
        _COMMON_FLAGS,
    )
    flags.add(Inputs, defaults={"number_images": DEFAULT_NUMBER_IMAGES})
    for options in (AuditOptions, RunOptions, CardOptions, LoadOptions):
        flags.add(options)
    return flags


def _show_audit(audit: "Audit", terminal: Terminal) -> None:
    """Prints one threat's figures, and then its errors and warnings."""
    from prgf_tf.results.audit.description import (
        describe_audit,
        describe_control,
        describe_eight_bit_examples,
    )
    from prgf_tf.results.wording import describe_fit

    summary = audit.summary
    show_lines(describe_audit(audit))
    # A control that failed is among the warnings.
    if summary["control"] and summary["control"]["passed"]:
        say(str(describe_control(summary)))
    show_lines([*describe_fit(summary["fit"]), *describe_eight_bit_examples(summary)])
    errors = [result for result in audit.results if result.error][:_MAX_ERRORS_LISTED]
    terminal.warn(f"{result.image} has an error: {result.error}" for result in errors)
    terminal.warn(summary["warnings"])
    if not summary["finished"]:
        say(f"The time is up. To resume, give the same command with --output_dir={audit.folder}")


def _show_profile(profile: "Profile", terminal: Terminal) -> None:
    """Prints the figures of all threats together, and then the warnings."""
    from prgf_tf.results.audit.description import describe_scope

    first_audit = next(iter(profile.audits.values()))
    if scope := describe_scope(first_audit):
        say(scope)
    show_lines(profile.lines())
    grids = [name for name, audit in profile.audits.items() if audit.threat.is_everyday]
    if grids:
        subject = "All these" if len(grids) == len(profile.audits) else ", ".join(grids)
        say(f"{subject} are fixed grids, and other changes of their kinds may do more harm.")
    terminal.warn(profile.summary["warnings"])
    if not profile.summary["finished"]:
        say(
            "The time is up. For more images, give the same command with "
            f"--output_dir={profile.folder}"
        )
