"""Declares the keys of `summary.json`, `audit.json` and `profile.json`, with their types.

At run time a summary is a plain dict, since users read it as one. Accuracies and rates run from 0
to 1, and are None where no image counts for them. `KEY_interval` is the 95% interval of `KEY`.
"""

from typing import Any, NotRequired, TypedDict

# This holds the two ends of a 95% interval, or None where there are too few images for one.
Interval = list[float] | None
# The keys depend on the attack, the threat and the model. The threat's name is under `norm`.
SavedSettings = dict[str, Any]
# An audit's figures at one ε have the keys that `AuditSummary` lists under `curve`.
CurvePoint = dict[str, Any]


class CheckRecord(TypedDict):
    """Records what one check has found."""

    name: str
    undermines: bool  # whether the finding makes the figures unreliable
    message: str


class Summary(TypedDict):
    """Has the keys that the summaries of an attack and of an audit share.

    Attributes:
        errors: The number of images that ended in an error.
        total_queries: Every evaluation of the target, with those for checks and padding.
        fit: How surrogates were fitted to the target, or None if none was.
        label_source: `user` for the user's labels, `predictions` where the model's own were asked
            for, and `none` where they only stand in for missing labels.
        checked: Whether the checks ran, or None where an earlier release did not record it.
        answers_in_checks: How many different classes the target predicted during the checks.
        files_not_read: The input's images of an unknown format, and its links that lead nowhere.
        reliable: Whether the figures can be trusted, as far as the checks show.
        warnings: The text that is shown for each of the `checks`, in the same order.
        command: The command line, or None for a call from Python.
    """

    format_version: int
    images: int
    errors: int
    clean_accuracy: float | None
    clean_accuracy_interval: Interval
    total_queries: int
    seconds: float
    fit: dict[str, Any] | None
    label_source: str
    checked: bool | None
    answers_in_checks: int
    files_not_read: int
    reliable: bool
    warnings: list[str]
    checks: list[CheckRecord]
    settings: SavedSettings
    command: str | None
    versions: dict[str, str]
    class_names: list[str] | None


class AttackSummary(Summary):
    """Has the keys of `summary.json`.

    Attributes:
        attacked: The successes and failures. Misclassified images and errors are not attacked.
        robust_accuracy: The accuracy after this attack, over the images without an error.
        success_rate: The share of successes among the attacked images.
        mean_queries: The mean over the successes. `median_queries` is over the same images.
        png_successes: The successes that still fool the target as 8-bit PNGs.
        held_successes: The successes that hold in most fresh draws of a target that answers at
            random. It is None for any other target.
        median_fooled_at: The median of `Result.fooled_at` over the attacked images.
    """

    attacked: int
    successes: int
    failures: int
    misclassified: int
    robust_accuracy: float | None
    robust_accuracy_interval: Interval
    success_rate: float | None
    success_rate_interval: Interval
    mean_queries: float | None
    mean_queries_interval: Interval
    median_queries: float | None
    median_queries_interval: Interval
    png_successes: int
    held_successes: int | None
    median_fooled_at: float | None


class AuditSummary(Summary):
    """Has the keys of `audit.json`. Here `images` counts the readable images that are covered.

    Attributes:
        finished: Whether every evaluation has covered all of the images that were asked for.
        interrupted: Whether the run was stopped, other than by its time limit, or is still going.
        images_asked_for: The size of the audit's sample, out of `images_in_input`.
        black_box_images: How many of the `images` the black-box evaluation has finished.
        white_box_images: How many of them the white-box evaluation has finished.
        median_smallest_epsilon: The ε that fools half of the attacked images, if one was found.
        median_smallest_epsilon_interval: Its interval, in which an unknown end is None.
        curve: The figures at each ε, rising: `epsilon`, `robust_accuracy`, `black_box_accuracy`,
            `white_box_accuracy`, the attacker's cost as `median_queries` and
            `accuracy_by_queries`, and for an everyday change the plain `accuracy`.
        by_class: For each class, the weakest first: `class`, `name`, `images`, `clean_accuracy`,
            and a `curve` of its robust accuracy.
        eight_bit_examples: The number of verified 8-bit examples at each ε.
        control: The outcome of the test that the main attack works on this model. That is the
            white-box attack, where there is one.
        black_box_control: The outcome of the same test for the black-box attacks beside it.
        gate: The minimum accuracies that were asked for.
        date: When the audit ran, or None where an earlier release did not record it.
        equivalent_command: For a call from Python that names only files, the same as a command.
        call: The arguments of a call from Python, as source text.
        can_harden: Whether the model can be trained against this threat.
        harden_command: The command that would train it, where one can be written.
        threat_flag: How `--threat` names the threat.
        outdated: Why the audit of an earlier release passes no gate.
    """

    finished: bool
    interrupted: bool
    images_asked_for: int
    images_in_input: int
    classes_in_input: int
    black_box_images: int
    white_box_images: int
    unreadable: int
    median_smallest_epsilon: float | None
    median_smallest_epsilon_interval: list[Any] | None
    curve: list[CurvePoint]
    by_class: list[dict[str, Any]]
    eight_bit_examples: list[int]
    control: dict[str, Any] | None
    black_box_control: dict[str, Any] | None
    gate: list[dict[str, Any]]
    date: str | None
    equivalent_command: str | None
    call: dict[str, str] | None
    can_harden: bool
    harden_command: str | None
    threat_flag: str
    outdated: NotRequired[str | None]


class ProfileSummary(TypedDict):
    """Has the keys of `profile.json`, which sums up the audits of one model under several threats.

    Attributes:
        threats: The main figures of each audit, by the name of its threat.
        not_measured: The reason for each threat that was asked for and has no audit.
        imagenet_c: The mean accuracy on ImageNet-C, where all of its corruptions have run.
        settings: The settings that all of the audits share.
    """

    format_version: int
    finished: bool
    reliable: bool
    threats: dict[str, dict[str, Any]]
    not_measured: dict[str, str]
    imagenet_c: dict[str, Any] | None
    errors: int
    total_queries: int
    seconds: float
    warnings: list[str]
    gate: list[dict[str, Any]]
    settings: SavedSettings
    command: str | None
    versions: dict[str, str]
