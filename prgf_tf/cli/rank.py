"""`prgf rank`."""

from collections.abc import Sequence
from dataclasses import dataclass

from prgf_tf.attacks.catalogue import LABEL_METHODS, serving
from prgf_tf.cli.experiments import INPUT_FIELDS, add_running, open_laboratory
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import inputs_from, running_from
from prgf_tf.cli.startup import start_for_own_code
from prgf_tf.cli.terminal import say, show_table, warn
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import ATTACK, THREAT, Options, option
from prgf_tf.core.user_code import PREFIX
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.scenario import Scenario
from prgf_tf.engine.settings import Settings

_BY_SCORES = "prgf_plus", "gfcs", "square", "prgf_ga", "prgf_sparse", "sparse_rs"
_SHARED_SETTINGS = (
    *("epsilon", "goal", "target_class", "source_classes", "reject_class", "quantize"),
    *("labels_only", "max_queries", "dataprior_size"),
)
_COMMON = (
    *("model", "input_dir", "labels", "number_images", "surrogates", "threat", "epsilon"),
    *("methods", "seeds", "max_queries", "output_dir"),
)
_FILES = "ranking.md", "ranking.csv", "ranking.tex", "curves.png", "curves.csv"


@dataclass(frozen=True, kw_only=True)
class RankOptions(Options):
    """Which methods are ranked, and in which threats."""

    threat: Sequence[str] = option((), THREAT, "One threat or several. By default l2.")
    norms: Sequence[str] = option((), THREAT, "Another spelling of --threat.")
    methods: Sequence[str] = option(
        (),
        ATTACK,
        "By default prgf_plus,gfcs,square,prgf_ga, or those for the threat or --labels_only. "
        "prgf_plus-PART lacks a part, and python:MODULE:NAME is your own.",
    )
    seeds: int = option(3, ATTACK, "How many seeds to average over, from 0.", lowest=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threat and self.norms:
            raise InputError("--threat and --norms are one flag; give only one of them")


def _usual_methods(threat: str, labels_only: bool) -> list[str]:
    usual = LABEL_METHODS if labels_only else _BY_SCORES
    able = serving(Scenario(threat=threat).chosen_threat, *usual, "grid")
    return [attack.name for attack in able] or list(usual)  # their refusal names the cause


def rank_flags() -> Flags:
    flags = Flags(
        "rank",
        "Runs several methods on one model and lists their cost: the mean number of queries, a\n"
        "failure counting as the whole budget.",
        _COMMON,
    )
    flags.add(
        Inputs,
        only=INPUT_FIELDS,
        defaults={"number_images": 1000},
        help_texts={"surrogates": "The surrogates of the methods that take any."},
    )
    flags.add(RankOptions)
    flags.add(Settings, only=_SHARED_SETTINGS, defaults={"max_queries": 1000})
    add_running(flags, "outputs/rank")
    return flags


def _variants(flags: Flags, options: RankOptions) -> dict[tuple[str, str], Settings]:
    """Returns the settings of each method that is to run, by its threat and its name."""
    variants: dict[tuple[str, str], Settings] = {}
    for threat in options.threat or options.norms or ["l2"]:
        usual = _usual_methods(threat, flags.value("labels_only"))
        for given in options.methods or usual:
            is_own = given.startswith(PREFIX)
            method, *without = [given] if is_own else given.split("-")
            settings = flags.build(Settings, threat=threat, method=method, without=without)
            name = settings.attack.name if is_own else given
            if variants.setdefault((settings.norm, name), settings) != settings:
                raise InputError(f"--methods: two of them have the name {name}")
    return variants


def _without_surrogates(
    variants: dict[tuple[str, str], Settings], options: RankOptions
) -> dict[tuple[str, str], Settings]:
    """Leaves out the usual methods that need a surrogate, and refuses any such that is named."""
    needy = {name: None for (_, name), v in variants.items() if v.attack.surrogates == "needed"}
    if needy and options.methods:
        raise InputError(
            f"--methods: {', '.join(needy)} needs --surrogates: a model of your own, or `auto`"
        )
    if needy:
        say(f"Left out for want of --surrogates: {', '.join(needy)}")
    return {key: settings for key, settings in variants.items() if key[1] not in needy}


def main(arguments: list[str]) -> int:
    flags = rank_flags()
    flags.parse(arguments)
    running, inputs, options = running_from(flags), inputs_from(flags), flags.build(RankOptions)
    start_for_own_code(running, arguments)
    if not inputs.model:
        raise InputError("--model is needed")
    variants = _variants(flags, options)

    from prgf_tf.engine.inputs import named_or_declared
    from prgf_tf.workflows.paper import ranking
    from prgf_tf.workflows.paper.outputs import require_writable

    assert running.folder
    require_writable(running.folder, _FILES)
    with open_laboratory(inputs, running) as laboratory:
        surrogates = inputs.named_surrogates
        if not named_or_declared(laboratory.model(inputs.model), surrogates):
            variants = _without_surrogates(variants, options)
        entries = ranking.measure_methods(
            laboratory, inputs.model, surrogates, variants, options.seeds
        )
    ranking.write_ranking(laboratory.output_dir, entries)
    show_table(ranking.HEADERS, [entry.row() for entry in entries])
    summaries = [run.summary for entry in entries for run in entry.runs]
    for message in dict.fromkeys(w for summary in summaries for w in summary["warnings"]):
        warn(message)
    if errors := sum(summary["errors"] for summary in summaries):
        warn(f"{errors} attacks ended in an error and are left out")
    say(f"Written: {laboratory.output_dir / 'ranking'}.md, .csv and .tex, and curves.png")
    return int(errors > 0)
