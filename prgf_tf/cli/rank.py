"""Implements `prgf rank`, which runs several query attacks on one model and lists their cost.

A method's cost is its mean number of queries, where a failure counts as the whole budget.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from prgf_tf.attacks.catalogue import LABEL_METHODS, attacks_supporting
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.main import EXIT_FAILED
from prgf_tf.cli.running import (
    DEFAULT_NUMBER_IMAGES,
    EXPERIMENT_INPUT_FIELDS,
    add_experiment_flags,
    build_inputs,
    build_run_options,
    open_experiment_runner,
)
from prgf_tf.cli.startup import start_tensorflow_before_user_code
from prgf_tf.cli.terminal import say, show_table, warn
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import ATTACK, THREAT, Options, option
from prgf_tf.core.user_code import PREFIX
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.scenario import Scenario
from prgf_tf.engine.settings import Settings

_COMMON_FLAGS = (
    "model",
    "input_dir",
    "labels",
    "number_images",
    "surrogates",
    "threat",
    "epsilon",
    "methods",
    "seeds",
    "max_queries",
    "output_dir",
)
# The fields of `Settings` that have a flag here. They are the same for every method.
_SHARED_SETTINGS = (
    "epsilon",
    "goal",
    "target_class",
    "source_classes",
    "reject_class",
    "quantize",
    "labels_only",
    "max_queries",
    "dataprior_size",
)
_DEFAULT_MAX_QUERIES = 1000  # every method spends up to this on each image, once for each seed

# Without --methods, those of these that support the threat are ranked.
_SCORE_METHODS = ("prgf_plus", "gfcs", "square", "prgf_ga", "prgf_sparse", "sparse_rs")
_OUTPUT_FILES = ("ranking.md", "ranking.csv", "ranking.tex", "curves.png", "curves.csv")

# The settings of each method that is ranked, by the threat and the method's name.
_Variants = dict[tuple[str, str], Settings]


@dataclass(frozen=True, kw_only=True)
class RankOptions(Options):
    """Which methods are ranked, and in which threats."""

    threat: Sequence[str] = option((), THREAT, "One threat or several. By default l2.")
    norms: Sequence[str] = option((), THREAT, "Another spelling of --threat.")
    methods: Sequence[str] = option(
        (),
        ATTACK,
        "The methods to rank. By default prgf_plus,gfcs,square,prgf_ga, or those for the threat or "
        "--labels_only. prgf_plus-PART lacks a part, and python:MODULE:NAME is your own.",
    )
    seeds: int = option(3, ATTACK, "How many seeds to average over, from 0.", lowest=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threat and self.norms:
            raise InputError("--threat and --norms are one flag; give only one of them")


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = _define_flags()
    flags.parse(arguments)
    running = build_run_options(flags)
    inputs = build_inputs(flags)
    options = flags.build(RankOptions)
    start_tensorflow_before_user_code(running, arguments)
    if not inputs.model:
        raise InputError("--model is needed")
    variants = _build_variants(flags, options)

    from prgf_tf.engine.inputs import requested_surrogates
    from prgf_tf.workflows.paper import ranking
    from prgf_tf.workflows.paper.outputs import require_writable

    assert running.folder  # the flag has a default
    require_writable(running.folder, _OUTPUT_FILES)
    with open_experiment_runner(inputs, running) as runner:
        surrogates = inputs.named_surrogates
        if not requested_surrogates(runner.model(inputs.model), surrogates):
            variants = _drop_methods_needing_surrogates(variants, options)
        entries = ranking.measure_methods(runner, inputs.model, surrogates, variants, options.seeds)
    ranking.write_ranking(runner.output_dir, entries)
    show_table(ranking.HEADERS, [entry.row() for entry in entries])

    summaries = [run.summary for entry in entries for run in entry.runs]
    warnings = [message for summary in summaries for message in summary["warnings"]]
    for message in dict.fromkeys(warnings):
        warn(message)
    errors = sum(summary["errors"] for summary in summaries)
    if errors:
        warn(f"{errors} attacks ended in an error and are left out")
    say(f"Written: {runner.output_dir / 'ranking'}.md, .csv and .tex, and curves.png")
    return EXIT_FAILED if errors else 0


def _define_flags() -> Flags:
    flags = Flags(
        "rank",
        "Runs several methods on one model and lists their cost: the mean number of queries, a\n"
        "failure counting as the whole budget.",
        _COMMON_FLAGS,
    )
    flags.add(
        Inputs,
        only=EXPERIMENT_INPUT_FIELDS,
        defaults={"number_images": DEFAULT_NUMBER_IMAGES},
        help_texts={"surrogates": "The surrogates of the methods that take any."},
    )
    flags.add(RankOptions)
    flags.add(Settings, only=_SHARED_SETTINGS, defaults={"max_queries": _DEFAULT_MAX_QUERIES})
    add_experiment_flags(flags, "outputs/rank")
    return flags


def _build_variants(flags: Flags, options: RankOptions) -> _Variants:
    """Returns the settings of every method in every threat."""
    variants: _Variants = {}
    threats = options.threat or options.norms or ["l2"]
    for threat in threats:
        default_methods = _default_methods(threat, flags.value("labels_only"))
        for method in options.methods or default_methods:
            name, settings = _build_variant(flags, threat, method)
            key = settings.norm, name
            if key not in variants:
                variants[key] = settings
            elif variants[key] != settings:
                raise InputError(f"--methods: two of them have the name {name}")
    return variants


def _build_variant(flags: Flags, threat: str, given: str) -> tuple[str, Settings]:
    """Returns the name in the ranking, and the settings, for one item of `--methods`.

    The item is the user's own attack, or a built-in one, with `-PART` for each part to leave out.
    """
    if given.startswith(PREFIX):
        settings = flags.build(Settings, threat=threat, method=given, without=[])
        return settings.attack.name, settings
    method, *parts = given.split("-")
    return given, flags.build(Settings, threat=threat, method=method, without=parts)


def _default_methods(threat: str, labels_only: bool) -> list[str]:
    """Returns those of the usual methods that support the threat."""
    usual = LABEL_METHODS if labels_only else _SCORE_METHODS
    supporting = attacks_supporting(Scenario(threat=threat).chosen_threat, *usual, "grid")
    if not supporting:
        return list(usual)  # building their settings then fails, with an error that says why
    return [attack.name for attack in supporting]


def _drop_methods_needing_surrogates(variants: _Variants, options: RankOptions) -> _Variants:
    """Leaves out the default methods that need a surrogate. One that the user named is refused."""
    names = []
    for (_, name), settings in variants.items():
        if settings.attack.surrogates == "needed" and name not in names:
            names.append(name)
    if not names:
        return variants
    if options.methods:
        raise InputError(
            f"--methods: {', '.join(names)} needs --surrogates: a model of your own, or `auto`"
        )
    say(f"Left out for want of --surrogates: {', '.join(names)}")
    return {(threat, name): each for (threat, name), each in variants.items() if name not in names}
