"""Each benchmark case by its name, with the flags that it takes."""

from functools import partial

from benchmarks import (
    art,
    attacks,
    audits,
    batches,
    corruptions,
    defences,
    first_figure,
    hardening,
    hardening_changes,
    hardening_journey,
    hardening_torch,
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
from benchmarks.options import CaseOptions
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.benchmark import Measurement

# Each of these takes the reference folder, the number of images and the device options.
_ON_REFERENCE_IMAGES = {
    "square": art.time_square,
    "hopskipjump": art.time_hopskipjump,
    "apgd": art.time_apgd,
    "autoattack": white_box.beside_autoattack,
    "l1_autoattack": white_box.l1_beside_autoattack,
    "distances": white_box.beside_foolbox,
    "leaders": leaders.beside_leaders,
    "imagenet_c": corruptions.beside_plain_loop,
    "ladder": audits.time_ladders,
    "tightness": tightness.check_tightness,
    "targeted_pgd": targeted.beside_pgd,
    "targeted_time": targeted.beside_untargeted,
    "ladder_autoattack": white_box.ladder_beside_autoattack,
    "time_limit": audits.time_limited,
    "forecast": audits.time_forecasts,
    "harden": hardening.against_linf,
    "harden_changes": hardening_changes.beside_augmentation,
    "harden_torch": hardening_torch.on_mnist,
    "harden_large": hardening_torch.on_large_images,
    "harden_timm": hardening_journey.from_profile_to_gate,
    "harden_threats": hardening.against_two_threats,
    "harden_batch_norm": hardening.with_batch_norm,
}


def cases_without_files(asked: CaseOptions, device: DeviceOptions) -> dict[str, Measurement]:
    """Returns the cases that make their own models and images."""
    count = asked.number_images
    return {
        "inception": _timed_pair("inception", asked, device),
        "own_time": partial(own_time.time_methods, count, asked.max_queries, device),
        "host_time": partial(own_time.time_gradients, count, asked.rounds, asked.baseline),
        "serving": serving.time_clients,
        "triton": partial(triton.time_triton, asked.rounds),
        "native": partial(native.time_native, asked.rounds),
        "stops": partial(stops.check_stops, asked.rounds, count),
        "many_images": partial(many_images.time_many_images, count, device),
    }


def cases_with_reference_files(asked: CaseOptions, device: DeviceOptions) -> dict[str, Measurement]:
    """Returns the cases that read models or images from `--reference_dir`."""
    reference, count = asked.reference, asked.number_images
    cases: dict[str, Measurement] = {
        "startup": partial(processes.time_start_up, reference),
        "scale": partial(processes.measure_scaling, reference, asked.max_queries),
        "close": _timed_pair("close", asked, device),
        "imagenet": _timed_pair("imagenet", asked, device),
        "first_figure": partial(first_figure.time_first_figures, reference, asked.baseline, device),
        "batches": partial(batches.measure_batches, reference, count, asked.max_queries, device),
        "perturb": partial(hardening.beside_plain_pgd, reference, asked.rounds),
        "defences": partial(defences.attack_defences, reference, count),
    }
    for name, measure in _ON_REFERENCE_IMAGES.items():
        cases[name] = partial(measure, reference, count, device)
    for name, trial in priors.TRIALS.items():
        cases[name] = partial(priors.run_trial, trial, reference, count, asked.seeds, device)
    return cases


def _timed_pair(name: str, asked: CaseOptions, device: DeviceOptions) -> Measurement:
    load = partial(pairs.load_pair, name, asked.reference, asked.number_images)
    return partial(attacks.time_attacks, name, load, asked.max_queries, device, asked.rounds)
