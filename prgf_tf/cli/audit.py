"""`prgf audit`."""

from typing import TYPE_CHECKING

from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import (
    exit_status,
    in_output_folder,
    inputs_from,
    running_from,
    with_images_found,
)
from prgf_tf.cli.startup import start_for_own_code, start_tensorflow
from prgf_tf.cli.terminal import Terminal, say, show
from prgf_tf.core.errors import InputError
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.results.saved_files import REPORT
from prgf_tf.workflows.auditing.options import AuditOptions

if TYPE_CHECKING:
    from prgf_tf.results.audit.audit import Audit
    from prgf_tf.results.audit.profile import Profile

_COMMON = (
    *("model", "input_dir", "labels", "number_images", "threat", "threats", "epsilons"),
    *("target_class", "max_queries", "min_robust_accuracy", "output_dir", "time_limit"),
)
_MOST_ERRORS = 20


def audit_flags() -> Flags:
    flags = Flags(
        "audit",
        "Measures robust accuracy over a ladder of epsilon, as the worst case of several attacks.\n"
        "Exit status: 0 done, 1 the run or an image failed, 2 wrong input, 3 the gate.",
        _COMMON,
    )
    flags.add(Inputs, defaults={"number_images": 1000})
    for options in (AuditOptions, RunOptions, CardOptions, LoadOptions):
        flags.add(options)
    return flags


def main(arguments: list[str]) -> int:
    flags = audit_flags()
    flags.parse(arguments)
    running = running_from(flags)
    start_for_own_code(running, arguments)
    options, inputs = flags.build(AuditOptions), inputs_from(flags)
    if not inputs.model:
        raise InputError("--model is needed: prgf audit --model=model.keras --input_dir=images")
    inputs = with_images_found(inputs)

    start_tensorflow(running.local_device)
    from prgf_tf.results.audit.profile import Profile
    from prgf_tf.workflows.auditing.workflow import run_audit

    terminal = Terminal()
    with in_output_folder(running, "audit" if options.threats is None else "profile") as running:
        found = run_audit(inputs, options, running, terminal)
    if isinstance(found, Profile):
        _show_profile(found, terminal)
    else:
        _show_audit(found, terminal)
    say(f"Report: {found.folder}/{REPORT}")
    return exit_status(found.verdict, found.summary["errors"])


def _show_audit(audit: "Audit", terminal: Terminal) -> None:
    from prgf_tf.results.audit.description import (
        describe_audit,
        describe_control,
        describe_eight_bit_examples,
    )
    from prgf_tf.results.wording import describe_fit

    summary = audit.summary
    show(describe_audit(audit))
    if summary["control"] and summary["control"]["passed"]:  # a warning tells of a failure
        say(str(describe_control(summary)))
    show([*describe_fit(summary["fit"]), *describe_eight_bit_examples(summary)])
    errors = [result for result in audit.results if result.error][:_MOST_ERRORS]
    terminal.warn(f"{result.image} has an error: {result.error}" for result in errors)
    terminal.warn(summary["warnings"])
    if not summary["finished"]:
        say(f"The time is up. To resume, give the same command with --output_dir={audit.folder}")


def _show_profile(profile: "Profile", terminal: Terminal) -> None:
    from prgf_tf.results.audit.description import describe_scope

    if scope := describe_scope(next(iter(profile.audits.values()))):
        say(scope)
    show(profile.lines())
    if grids := [name for name, audit in profile.audits.items() if audit.threat.is_everyday]:
        which = "All these" if len(grids) == len(profile.audits) else ", ".join(grids)
        say(f"{which} are fixed grids, and other changes of their kinds may do more harm.")
    terminal.warn(profile.summary["warnings"])
    if not profile.summary["finished"]:
        say(
            "The time is up. For more images, give the same command with "
            f"--output_dir={profile.folder}"
        )
