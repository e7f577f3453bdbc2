"""One attack's plan on a setup."""

from dataclasses import dataclass, replace
from typing import Any

from prgf_tf.checks.examination import Examination
from prgf_tf.checks.identity import Witness, witness
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.errors import InputError
from prgf_tf.core.plan import Plan
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.sample import Sample
from prgf_tf.engine.work import Task, Work
from prgf_tf.loading.backbones import SEARCH
from prgf_tf.loading.load import load_surrogates
from prgf_tf.runs.examples import examples_for
from prgf_tf.runs.inputs import (
    Inputs,
    Loaded,
    choose_surrogates,
    input_shape,
    load_inputs,
)
from prgf_tf.runs.setup import Setup, set_up
from prgf_tf.settings import Settings, resolve


@dataclass(frozen=True)
class Job(Setup):
    plan: Plan

    def work(self) -> Work:
        """The first call fits the heads. A useless surrogate guides only for want of another."""
        fits = self.fitting.finish() if self.is_fitted else {}
        chosen = [s for s in self.surrogates if s not in fits or fits[s].is_kept]
        useful = [s for s in chosen if s not in fits or not fits[s].is_useless]
        kept = useful or chosen * (self.plan.attack.surrogates == "needed")
        guides = [(model, fits[model].head if model in fits else None) for model in kept]
        return Work(self.examination, guides, self.plan)

    def task(self, sample: Sample) -> Task:
        if self.plan.attack.sees == "labels":
            sample = replace(sample, examples=examples_for(self.examination, self.plan.goal))
        return Task(sample, self.plan)

    def witnesses(self) -> list[Witness]:
        """The target's, then the surrogates'."""
        return [witness(self.examination, model) for model in (self.target, *self.surrogates)]

    def settings(self) -> dict[str, Any]:
        """The resolved settings, as the summary records them."""
        return self.as_record() | {
            "number_images": len(self.dataset.entries),
            **self.plan.as_dict(),
        }

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to resume in the same folder. Files may have moved."""
        identity = self.settings() | self.dataset.digests
        for key in ("input_dir", "surrogates", *self.provenance()):
            del identity[key]
        if self.target.network.fingerprint:
            del identity["model"]
        if self.is_fitted:
            identity["fitting_images"] = self.fitting.training_images.images.digests["images"]
        return identity | {
            "method_revision": self.plan.attack.revision,
            "model_weights": _signature(self.target),
            "surrogate_weights": [_signature(surrogate) for surrogate in self.surrogates],
        }


def _signature(model: Classifier) -> list[Any]:
    card = vars((model.inner or model).card)
    incidental = ("source", "description", "url", "surrogates", "class_names", "class_ids")
    used = {key: value for key, value in card.items() if value and key not in incidental}
    used |= {SEARCH: True} if model.chosen_by == SEARCH else {}
    return [model.network.fingerprint or model.name, used]


def job_on(
    loaded: Loaded, surrogates: list[Classifier], settings: Settings, checks: bool = True
) -> Job:
    if settings.attack.sees == "gradients":
        raise InputError(f"--method={settings.attack.name}: an attack sees scores or labels")
    setup, settings = set_up(loaded, surrogates, settings, checks)
    return Job(**vars(setup), plan=resolve(settings, setup.shape, setup.traits))


def job_from(inputs: Inputs, settings: Settings) -> Job:
    loaded = load_inputs(inputs, settings)
    names = choose_surrogates(loaded.examination.target, inputs.named_surrogates, settings)
    surrogates = load_surrogates(names, loaded.examination.shape, inputs.options)
    return job_on(loaded, surrogates, settings, inputs.checks)


def plan_job(
    target: Classifier,
    surrogates: list[Classifier],
    dataset: Dataset,
    settings: Settings,
    checks: bool = True,
) -> Job:
    """For models and labelled images that are at hand."""
    counted_from = target.evaluations
    examination = Examination(target, dataset, input_shape(target, dataset))
    return job_on(Loaded(examination, counted_from), surrogates, settings, checks)
