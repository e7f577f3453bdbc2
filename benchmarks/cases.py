"""Lists every benchmark case by its name, and gives its function the options that it takes.

To add a case, write a function that yields the rows of its table, and enter it here.
"""

from functools import partial

from benchmarks import (
    art,
    attacks,
    audits,
    batches,
    corruptions,
    defences,
    early_stops,
    first_figure,
    hardening,
    hardening_changes,
    hardening_timm,
    hardening_torch,
    leaders,
    many_images,
    native,
    own_time,
    pairs,
    priors,
    processes,
    serving,
    targeted,
    tightness,
    triton,
    white_box,
)
from benchmarks.options import CaseOptions
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.benchmark import Measurement

# Each of these takes the reference folder, the number of images and the device options.
_CASES_WITH_USUAL_ARGUMENTS = {
    "square": art.time_square,
    "hopskipjump": art.time_hopskipjump,
    "apgd": art.time_apgd,
    "autoattack": white_box.compare_with_autoattack,
    "l1_autoattack": white_box.compare_l1_with_autoattack,
    "distances": white_box.compare_with_foolbox,
    "leaders": leaders.compare_with_leading_attacks,
    "imagenet_c": corruptions.time_imagenet_c,
    "ladder": audits.time_white_box_audits,
    "tightness": tightness.check_tightness,
    "targeted_pgd": targeted.compare_with_pgd,
    "targeted_time": targeted.compare_with_untargeted,
    "ladder_autoattack": white_box.compare_whole_audit_with_autoattack,
    "time_limit": audits.check_time_limit,
    "forecast": audits.check_forecasts,
    "harden": hardening.harden_against_linf,
    "harden_changes": hardening_changes.compare_with_augmentation,
    "harden_torch": hardening_torch.harden_on_mnist,
    "harden_large": hardening_torch.harden_on_large_images,
    "harden_timm": hardening_timm.run_manual_commands,
    "harden_threats": hardening.harden_against_two_threats,
    "harden_batch_norm": hardening.harden_with_batch_norm,
}


def cases_without_files(options: CaseOptions, device: DeviceOptions) -> dict[str, Measurement]:
    """Returns the cases that need no `--reference_dir`, since they make or fetch their inputs."""
    count = options.number_images
    return {
        "inception": _attacks_on_pair("inception", options, device),
        "own_time": partial(own_time.time_methods, count, options.max_queries, device),
        "host_time": partial(own_time.time_gradients, count, options.rounds, options.baseline),
        "serving": serving.time_clients,
        "triton": partial(triton.time_triton, options.rounds),
        "native": partial(native.time_forward_passes, options.rounds),
        "stops": partial(early_stops.check_early_stops, options.rounds, count),
        "many_images": partial(many_images.time_many_images, count, device),
    }


def cases_with_reference_files(
    options: CaseOptions, device: DeviceOptions
) -> dict[str, Measurement]:
    """Returns the cases that read models or images from `--reference_dir`."""
    reference = options.reference
    count = options.number_images
    max_queries = options.max_queries
    cases: dict[str, Measurement] = {
        "startup": partial(processes.time_start_up, reference),
        "scale": partial(processes.measure_scaling, reference, max_queries),
        "close": _attacks_on_pair("close", options, device),
        "imagenet": _attacks_on_pair("imagenet", options, device),
        "first_figure": partial(
            first_figure.time_first_figures, reference, options.baseline, device
        ),
        "batches": partial(batches.measure_batches, reference, count, max_queries, device),
        "perturb": partial(hardening.compare_perturb_with_pgd, reference, options.rounds),
        "defences": partial(defences.attack_defences, reference, count),
    }
    for name, measure in _CASES_WITH_USUAL_ARGUMENTS.items():
        cases[name] = partial(measure, reference, count, device)
    for name, trial in priors.TRIALS.items():
        cases[name] = partial(priors.run_trial, trial, reference, count, options.seeds, device)
    return cases


def _attacks_on_pair(name: str, options: CaseOptions, device: DeviceOptions) -> Measurement:
    """Returns the case that times the attacks on the target and surrogate of this name."""
    load = partial(pairs.load_pair, name, options.reference, options.number_images)
    return partial(attacks.time_attacks, name, load, options.max_queries, device, options.rounds)
