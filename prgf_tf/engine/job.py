"""Models, images and settings that have been checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.load import ModelLike, load_model
from prgf_tf.classifiers.network import LoadOptions
from prgf_tf.data.class_names import Classes
from prgf_tf.data.dataset import Dataset
from prgf_tf.engine.surrogate_checks import check_surrogates
from prgf_tf.engine.target_checks import IMAGES_CHECKED, check_target, declared_traits
from prgf_tf.errors import InputError
from prgf_tf.results.result import Finding
from prgf_tf.settings import Plan, Settings, Shape, resolve

_SMALLEST_USEFUL_PROBE = 2e-5  # RMS change of a pixel


@dataclass(frozen=True)
class Job:
    target: Classifier
    surrogates: list[Classifier]
    dataset: Dataset
    plan: Plan
    findings: list[Finding]

    def settings(self) -> dict[str, Any]:
        """The resolved settings, as the summary records them."""
        return {
            "model": self.target.name,
            **self.target.network.details,
            "surrogates": [surrogate.name for surrogate in self.surrogates],
            "input_dir": self.dataset.origin,
            "labels": self.dataset.labels_from,
            "number_images": len(self.dataset.entries),
            **self.plan.as_dict(),
        }

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to go on in the same folder. Files may have moved."""
        identity = self.settings() | self.dataset.digests()
        del identity["input_dir"], identity["surrogates"]
        if self.target.network.fingerprint:
            del identity["model"]
        return identity | {
            "model_weights": _signature(self.target),
            "surrogate_weights": [_signature(surrogate) for surrogate in self.surrogates],
        }


def _signature(model: Classifier) -> list[Any]:
    card = vars((model.inner or model).card)
    incidental = ("source", "description", "url", "surrogates", "class_names")
    used = {key: value for key, value in card.items() if value and key not in incidental}
    return [model.network.fingerprint or model.name, used]


def input_shape(target: Classifier, dataset: Dataset) -> Shape:
    """The shape that images are brought to: the target's, or else the first image's."""
    is_known = target.image_size and target.channels
    shape = target.shape_for((0, 0, 0) if is_known else dataset.native_shape())
    target.prepare(shape)
    return shape


def classes_of(target: Classifier) -> Classes:
    return Classes(target.num_classes, target.card.class_names)


def choose_surrogates(target: Classifier, given: Sequence[Any], settings: Settings) -> list[Any]:
    """Those given, or else those that the target's card names; none if the method takes none."""
    if not settings.info.needs_surrogate:
        return []
    chosen = given or target.card.surrogates
    if not chosen:
        raise InputError(
            f"--method={settings.method} needs --surrogates, a model of your own for the same "
            "classes. Without one, use --method=square or --method=rgf"
        )
    return list(chosen)


def load_surrogates(
    target: Classifier, given: Sequence[ModelLike], settings: Settings, options: LoadOptions
) -> list[Classifier]:
    return [load_model(s, options=options) for s in choose_surrogates(target, given, settings)]


def plan_job(
    target: Classifier,
    surrogates: list[Classifier],
    dataset: Dataset,
    settings: Settings,
    checks: bool = True,
) -> Job:
    shape = input_shape(target, dataset)
    if settings.target_class is not None and settings.target_class >= target.num_classes:
        raise InputError(
            f"--target_class={settings.target_class}: the model has classes 0 to "
            f"{target.num_classes - 1}"
        )
    plan = resolve(settings, shape, declared_traits(target))
    # Spread out, because sorted class folders begin with one class.
    stride = max(1, len(dataset.entries) // IMAGES_CHECKED)
    spread = replace(dataset, entries=dataset.entries[::stride]).first(IMAGES_CHECKED)
    samples = list(spread.samples(shape))
    findings = check_surrogates(target, surrogates, samples, plan)
    if checks:
        traits, more = check_target(target, samples, plan)
        plan, findings = resolve(settings, shape, traits), more + findings
    return Job(target, surrogates, dataset, plan, findings + _check_probe_length(plan))


def _check_probe_length(plan: Plan) -> list[Finding]:
    pixel_change = plan.sigma / plan.dim**0.5
    smallest = 0.2 / 255 if plan.traits.eight_bit else _SMALLEST_USEFUL_PROBE
    if plan.settings.sigma is None or pixel_change >= smallest:
        return []
    message = (
        f"--sigma is the length of a whole probe, so {plan.sigma:g} changes a pixel by only "
        f"{pixel_change:.1g}, which rounding may swallow; multiply a value meant for each pixel "
        f"by {plan.dim**0.5:.0f}"
    )
    return [Finding(message, undermines=True)]
