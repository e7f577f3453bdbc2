"""Defines a `Job`, which is one attack's plan together with the models and images that it runs on.

`plan_job` makes one from the user's options. An executor then runs it as one `Task` an image.
"""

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
from prgf_tf.engine.inputs import choose_surrogates
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings, resolve_plan
from prgf_tf.engine.setup import Setup, check_setup, load_setup, model_signature
from prgf_tf.engine.starting_images import find_starting_images


class Task(NamedTuple):
    """Asks for one attack on one image. Tasks that run at the same time have different images."""

    sample: Sample
    plan: Plan


@dataclass(frozen=True, kw_only=True)
class Job(Setup):
    """Adds the plan of one attack to a checked setup."""

    plan: Plan

    def task(self, sample: Sample) -> Task:
        """Returns the task for one image. An attack on labels also gets images to start from."""
        if self.plan.attack.sees == "labels":
            starting_images = find_starting_images(self.model_probe, self.plan.goal)
            sample = replace(sample, examples=starting_images)
        return Task(sample, self.plan)

    def surrogates_with_heads(self) -> list[tuple[Classifier, Head | None]]:
        """Returns the surrogates that the attack uses, each with its fitted head if it has one.

        The first call fits the heads. A backbone that a search has rejected is left out. So is one
        whose head explains too little of the target, unless the attack needs one and has no other.
        """
        fits = self.fitting.finish() if self.is_fitted else {}
        kept = [model for model in self.surrogates if model not in fits or fits[model].is_kept]
        useful = [model for model in kept if model not in fits or not fits[model].is_useless]
        if not useful and self.plan.attack.surrogates == "needed":
            useful = kept
        return [(model, fits[model].head if model in fits else None) for model in useful]

    def with_probe_length(self, length: float) -> Self:
        """Returns a copy whose probes change a pixel by `length` (RMS), unless the user set σ."""
        traits = replace(self.traits, probe=length)
        sigma = self.plan.settings.sigma or length * math.sqrt(self.dim)
        return replace(self, traits=traits, plan=replace(self.plan, traits=traits, sigma=sigma))

    def settings(self) -> dict[str, Any]:
        """Returns the resolved settings, as the summary records them."""
        return {
            **self.as_record(),
            "number_images": len(self.dataset.entries),
            **self.plan.as_dict(),
        }

    def attack_identity(self) -> dict[str, Any]:
        """Returns all that decides the results, except for the target and the images themselves."""
        fitting_images = self.fitting.training_images.images if self.is_fitted else None
        return {
            **self.plan.as_dict(),
            "method_revision": self.plan.attack.revision,
            "surrogate_weights": [model_signature(surrogate) for surrogate in self.surrogates],
            "fitting_images": fitting_images.digests["images"] if fitting_images else None,
            "number_images": len(self.dataset.entries),
        }


def plan_job(inputs: Inputs, settings: Settings) -> Job:
    """Loads and checks the models and images, and resolves the settings for them."""
    setup = load_setup(inputs, settings)
    chosen = choose_surrogates(setup.target, inputs.named_surrogates, settings)
    surrogates = load_surrogates(chosen, setup.shape, inputs.options)
    return job_from_setup(replace(setup, surrogates=surrogates), settings)


def job_from_setup(setup: Setup, settings: Settings) -> Job:
    """Checks models and images that are loaded already, and resolves the settings for them."""
    if settings.attack.sees == "gradients":  # only an audit runs white-box attacks
        raise InputError(f"--method={settings.attack.name}: an attack sees scores or labels")
    setup, settings = check_setup(setup, settings)
    plan = resolve_plan(settings, setup.shape, setup.traits)
    threat_findings = try_own_threat(plan.threat, [plan.epsilon], setup.shape, setup.samples())
    setup = replace(setup, findings=setup.findings + threat_findings)
    return Job(**vars(setup), plan=plan)
