"""The keys of `summary.json`, `audit.json` and `profile.json`, with their types.

A summary is a plain dict, since users read it as one. `docs/inputs_outputs.md` and `docs/audit.md`
say what each key means.
"""

from typing import Any, NotRequired, TypedDict

Interval = list[float] | None  # the ends of a 95% interval, where there are enough images for one
SavedSettings = dict[str, Any]  # its keys depend on the attack, the threat and the model


class CheckRecord(TypedDict):
    """What one check has found."""

    name: str
    undermines: bool
    message: str


class Summary(TypedDict):
    """The keys that the summaries of an attack and of an audit share."""

    format_version: int
    images: int
    errors: int
    clean_accuracy: float | None
    clean_accuracy_interval: Interval
    total_queries: int
    seconds: float
    fit: dict[str, Any] | None
    label_source: str
    checked: bool | None  # None where an earlier release did not record it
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
    """What `summary.json` holds."""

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
    """What `audit.json` holds."""

    finished: bool
    interrupted: bool
    images_asked_for: int
    images_in_input: int
    classes_in_input: int
    black_box_images: int
    white_box_images: int
    unreadable: int
    median_smallest_epsilon: float | None
    median_smallest_epsilon_interval: list[Any] | None  # an end that is not known is None
    curve: list[dict[str, Any]]  # for each ε, the robust accuracy and that of each track
    by_class: list[dict[str, Any]]
    eight_bit_examples: list[int]
    control: dict[str, Any] | None
    black_box_control: dict[str, Any] | None
    gate: list[dict[str, Any]]
    date: str | None  # None where an earlier release did not record it
    equivalent_command: str | None  # of a call from Python, where it names only files
    call: dict[str, str] | None  # the arguments of such a call, as source text
    can_harden: bool
    harden_command: str | None
    threat_flag: str  # how `--threat` names the threat
    outdated: NotRequired[str | None]  # why the audit of an earlier release passes no gate


class ProfileSummary(TypedDict):
    """What `profile.json` holds."""

    format_version: int
    finished: bool
    reliable: bool
    threats: dict[str, dict[str, Any]]
    not_measured: dict[str, str]
    imagenet_c: dict[str, Any] | None  # its mean accuracy, where all its corruptions have run
    errors: int
    total_queries: int
    seconds: float
    warnings: list[str]
    gate: list[dict[str, Any]]
    settings: SavedSettings
    command: str | None
    versions: dict[str, str]
