"""One attack's plan, together with the models and images that it runs on."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.fitting.head import Head
from prgf_tf.classifiers.loading.load import load_surrogates
from prgf_tf.core.errors import InputError
from prgf_tf.core.plan import Plan
from prgf_tf.data.dataset import Sample
from prgf_tf.engine.checks.own_threats import try_own_threat
from prgf_tf.engine.examples import examples_for
from prgf_tf.engine.inputs import choose_surrogates
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings, resolve
from prgf_tf.engine.setup import Setup, checked_for, load_setup, model_signature


class Task(NamedTuple):
    """One attack on one image. Tasks that run at the same time have different images."""

    sample: Sample
    plan: Plan


@dataclass(frozen=True, kw_only=True)
class Job(Setup):
    """A setup with the plan of one attack."""

    plan: Plan

    def guides(self) -> list[tuple[Classifier, Head | None]]:
        """Returns the surrogates that guide the attack, each with its fitted head if it has one.

        The first call fits the heads. A useless surrogate guides only for want of another.
        """
        fits = self.fitting.finish() if self.is_fitted else {}
        chosen = [s for s in self.surrogates if s not in fits or fits[s].is_kept]
        kept = [s for s in chosen if s not in fits or not fits[s].is_useless]
        if not kept and self.plan.attack.surrogates == "needed":
            kept = chosen
        return [(model, fits[model].head if model in fits else None) for model in kept]

    def task(self, sample: Sample) -> Task:
        if self.plan.attack.sees == "labels":
            sample = replace(sample, examples=examples_for(self.model_probe, self.plan.goal))
        return Task(sample, self.plan)

    def with_probe_length(self, length: float) -> Self:
        """Returns the job with another measured RMS change of a pixel for its probes."""
        traits = replace(self.traits, probe=length)
        sigma = self.plan.settings.sigma or length * math.sqrt(self.dim)
        return replace(self, traits=traits, plan=replace(self.plan, traits=traits, sigma=sigma))

    def settings(self) -> dict[str, Any]:
        """Returns the resolved settings, as the summary records them."""
        return self.as_record() | {
            "number_images": len(self.dataset.entries),
            **self.plan.as_dict(),
        }

    def attack_identity(self) -> dict[str, Any]:
        """Returns all that decides the results, but for the target and the images."""
        fitting_images = self.fitting.training_images.images if self.is_fitted else None
        return {
            **self.plan.as_dict(),
            "method_revision": self.plan.attack.revision,
            "surrogate_weights": [model_signature(surrogate) for surrogate in self.surrogates],
            "fitting_images": fitting_images and fitting_images.digests["images"],
            "number_images": len(self.dataset.entries),
        }


def plan_job(inputs: Inputs, settings: Settings) -> Job:
    """Loads and checks the models and images, and resolves the settings for them."""
    setup = load_setup(inputs, settings)
    names = choose_surrogates(setup.target, inputs.named_surrogates, settings)
    surrogates = load_surrogates(names, setup.shape, inputs.options)
    return job_on(replace(setup, surrogates=surrogates), settings)


def job_on(setup: Setup, settings: Settings) -> Job:
    """Checks models and images that are loaded already, and resolves the settings for them."""
    if settings.attack.sees == "gradients":
        raise InputError(f"--method={settings.attack.name}: an attack sees scores or labels")
    setup, settings = checked_for(setup, settings)
    plan = resolve(settings, setup.shape, setup.traits)
    findings = try_own_threat(plan.threat, [plan.epsilon], setup.shape, setup.samples())
    return Job(**vars(replace(setup, findings=setup.findings + findings)), plan=plan)
