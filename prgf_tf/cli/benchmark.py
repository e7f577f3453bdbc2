"""`prgf benchmark`."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.flag_sets import FlagSet, define_device
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError

CASES = (
    "startup",
    "scale",
    "close",
    "imagenet",
    "inception",
    "square",
    "hopskipjump",
    "apgd",
    "autoattack",
    "l1_autoattack",
    "distances",
    "leaders",
    "ladder",
    "tightness",
    "targeted_pgd",
    "targeted_time",
    "many_images",
    "ladder_autoattack",
    "time_limit",
    "forecast",
    "stops",
    "own_time",
    *("first_figure", "host_time", "batches", "machine", "device"),
    *("harden", "harden_threats", "harden_batch_norm", "perturb"),
    "defences",
    "serving",
    "triton",
    "native",
    *("fitted", "fitted_paper", "small_ball", "two_surrogates", "transformer", "targeted"),
    *("parts", "parts_fitted", "parts_twin", "search"),
    *(f"{name}_{way}" for name in ("dinov2", "resnet50") for way in ("auto", "search", "named")),
)
_WITHOUT_IMAGES = (
    "inception",
    "own_time",
    "serving",
    "triton",
    "native",
    "stops",
    "many_images",
    "host_time",
    "machine",
    "device",
)


def main(arguments: list[str]) -> int:
    flag = FlagSet("benchmark", "Measures speed and memory. Run nothing else beside it.")
    flag.several("cases", f"Any of {', '.join(CASES)}. By default all.")
    flag.text(
        "reference_dir",
        os.environ.get("PRGF_REFERENCE_DIR") or "../shared",
        "The benchmark models and images (docs/reference.md); PRGF_REFERENCE_DIR sets the default.",
    )
    flag.whole("rounds", 5, "How often a timing is repeated beside its yardstick.", 1)
    flag.whole("seeds", 3, "How many seeds the cases that count queries take, from 0.", 1)
    flag.whole("number_images", None, "Fewer images than the pairs have, for a quick look.", 1)
    flag.whole("max_queries", 1000, "The budget for each image.", 51)
    flag.text("baseline_dir", None, "Another checkout, which first_figure and host_time time too.")
    flag.text("output", None, "A JSON file for the figures.")
    define_device(flag)
    flag.parse(arguments)
    cases = flag.cases or CASES
    if unknown := set(cases) - set(CASES):
        raise InputError(f"--cases={min(unknown)}: expected any of {', '.join(CASES)}")
    if set(cases) - set(_WITHOUT_IMAGES) and not Path(flag.reference_dir, "data").is_dir():
        raise InputError(
            f"--reference_dir: {flag.reference_dir} has no benchmark images; "
            f"--cases={','.join(_WITHOUT_IMAGES)} need none"
        )

    if flag.baseline_dir and not Path(flag.baseline_dir, "prgf_tf").is_dir():
        raise InputError(f"--baseline_dir: {flag.baseline_dir} has no folder prgf_tf")

    from prgf_tf.runs.ownership import refuse_foreign_file

    if flag.output:
        refuse_foreign_file(Path(flag.output), "--output", _holds_figures)

    start_tensorflow(flag)
    from prgf_tf.cli.terminal import say, show_table
    from prgf_tf.runs.files import json_text, write_atomically

    figures = {}
    for case in cases:
        say(f"Measuring: {case}")
        figures[case] = records = list(_measure(case, flag))
        rows = [[f"{v:.2f}" if isinstance(v, float) else v for v in r.values()] for r in records]
        show_table(list(records[0]), rows)
        if flag.output:
            write_atomically(Path(flag.output), json_text(figures))
    return 0


def _holds_figures(content: bytes) -> bool:
    from prgf_tf.runs.recognition import json_object

    figures = json_object(content)
    return bool(figures) and set(figures) <= set(CASES)


def _measure(case: str, flag: FlagSet) -> Iterator[dict[str, Any]]:
    from prgf_tf.benchmarks import (
        art,
        attacks,
        audits,
        batches,
        defences,
        first_figure,
        hardening,
        leaders,
        many_images,
        native,
        own_time,
        pairs,
        priors,
        processes,
        serving,
        stops,
        targeted,
        tightness,
        triton,
        white_box,
    )

    reference, device = Path(flag.reference_dir), flag.build(DeviceOptions)
    if case == "startup":
        return processes.time_start_up(reference)
    if case == "scale":
        return processes.measure_scaling(reference, flag.max_queries)
    on_reference_images = {
        "square": art.time_square,
        "hopskipjump": art.time_hopskipjump,
        "apgd": art.time_apgd,
        "autoattack": white_box.beside_autoattack,
        "l1_autoattack": white_box.l1_beside_autoattack,
        "distances": white_box.beside_foolbox,
        "leaders": leaders.beside_leaders,
        "ladder": audits.time_ladders,
        "tightness": tightness.check_tightness,
        "targeted_pgd": targeted.beside_pgd,
        "targeted_time": targeted.beside_untargeted,
        "ladder_autoattack": white_box.ladder_beside_autoattack,
        "time_limit": audits.time_limited,
        "forecast": audits.time_forecasts,
        "harden": hardening.against_linf,
        "harden_threats": hardening.against_two_threats,
        "harden_batch_norm": hardening.with_batch_norm,
    }
    if case == "perturb":
        return hardening.beside_plain_pgd(reference, flag.rounds)
    if case in on_reference_images:
        return on_reference_images[case](reference, flag.number_images, device)
    if trial := priors.TRIALS.get(case):
        return priors.run_trial(trial, reference, flag.number_images, flag.seeds, device)
    if case == "stops":
        return stops.check_stops(flag.rounds, flag.number_images)
    if case == "many_images":
        return many_images.time_many_images(flag.number_images, device)
    if case == "own_time":
        return own_time.time_methods(flag.number_images, flag.max_queries, device)
    baseline = Path(flag.baseline_dir) if flag.baseline_dir else None
    if case == "first_figure":
        return first_figure.time_first_figures(reference, baseline, device)
    if case == "host_time":
        return own_time.time_gradients(flag.number_images, flag.rounds, baseline)
    if case == "batches":
        return batches.measure_batches(reference, flag.number_images, flag.max_queries, device)
    if case == "machine":
        return batches.describe_machine()
    if case == "device":
        return batches.measure_device(flag.number_images, flag.max_queries, device)
    if case == "defences":
        return defences.attack_defences(reference, flag.number_images)
    if case == "serving":
        return serving.time_clients()
    if case == "triton":
        return triton.time_triton(flag.rounds)
    if case == "native":
        return native.time_native(flag.rounds)
    load = partial(pairs.load_pair, case, reference, flag.number_images)
    return attacks.time_attacks(case, load, flag.max_queries, device, flag.rounds)
