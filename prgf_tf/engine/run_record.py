"""What a folder records of its run, and whether another run may continue it.

`run.json` has the identity of the target and the images once, and that of each stage. A stage is
one attack with its settings. An attack's folder has a single stage, and an audit's has several.
`.answers` has the models' scores for a few images, since weights can change behind a name.
"""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.errors import InputError
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.engine.checks.identity import are_same_outputs, take_output_fingerprint
from prgf_tf.engine.job import Job
from prgf_tf.engine.metering import Totals
from prgf_tf.engine.setup import Setup, model_signature
from prgf_tf.results.saved_files import ANSWERS, FORMAT_VERSION, PROFILE, json_object, read_json

Identity = dict[str, Any]

# Their values are hashes, which would tell the user nothing.
_HASHED_KEYS = {
    *("images", "labels", "fitting_images", "test_images"),
    *("weights", "model_weights", "surrogate_weights", "card_keys"),
}


class DifferentRun(InputError):
    """The output folder holds results that this run cannot continue."""

    def __init__(self, folder: Path, reason: str) -> None:
        super().__init__(
            f"--output_dir: {folder} holds a different run ({reason}). "
            "Choose another folder, or add --overwrite"
        )


def refuse_earlier_format(folder: Path) -> None:
    """Raises an error if an earlier release wrote the folder, whose attacks were not today's."""
    for path in (folder / RUN_MARKER, folder / PROFILE):
        content = json_object(path.read_bytes()) if path.is_file() else {}
        if content.get("format_version") in range(FORMAT_VERSION):
            raise DifferentRun(
                folder,
                "an earlier release wrote it. It is not resumed, so that no figure mixes the "
                "attacks of two releases, but `prgf report` and `prgf compare` read it",
            )


@dataclass
class RunRecord:
    """The content of `run.json` and `.answers`. It is empty for a new folder.

    Each `accept` method raises `DifferentRun` if its argument contradicts the record, and else adds
    it to the record. None of them writes a file.
    """

    folder: Path
    identity: Identity = field(default_factory=dict)
    stages: dict[str, Identity] = field(default_factory=dict)  # by their subfolders
    totals: Totals = Totals()
    stage_totals: dict[str, Totals] = field(default_factory=dict)
    controls: dict[str, Any] = field(default_factory=dict)  # of an audit, by track
    began_with: int | None = None  # the number of images when the first answers were kept
    answers: dict[str, np.ndarray] = field(default_factory=dict)  # by model
    compares_answers: bool = True  # without that, only the settings and the hashes must agree

    @classmethod
    def read(cls, folder: Path) -> "RunRecord":
        """Returns what the folder records, if anything. It refuses one of an earlier format."""
        refuse_earlier_format(folder)
        if not (folder / RUN_MARKER).is_file():
            return cls(folder)
        saved = read_json(folder / RUN_MARKER)
        try:
            return cls(
                folder,
                dict(saved["identity"]),
                dict(saved["stages"]),
                Totals(saved["total_queries"], saved["seconds"]),
                {stage: Totals(*totals) for stage, totals in saved["stage_totals"].items()},
                dict(saved["controls"]),
                saved["began_with"],
                _read_answers(folder / ANSWERS),
            )
        except (KeyError, TypeError, ValueError, AttributeError):
            raise DifferentRun(folder, f"its {RUN_MARKER} is damaged") from None

    def as_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "began_with": self.began_with,
            **self.totals._asdict(),
            "controls": self.controls,
            "stages": self.stages,
            "stage_totals": self.stage_totals,
        }

    def accept(self, identity: Identity) -> None:
        """Accepts a run that must be the same in every key."""
        self._require_same(self.identity, identity)
        self.identity = _as_saved(identity)

    def accept_setup(self, setup: Setup, identity: Identity) -> None:
        """Accepts a run on this target and these images. It may have more images than before."""
        as_then = setup.with_fewer_images(self.identity.get("number_images"))
        self._require_same(self.identity, identity | as_then.identity())
        self.began_with = self.began_with or len(setup.images)
        self._recognise(setup, setup.target, "model", is_recorded=bool(self.identity))
        self.identity = _as_saved(identity | setup.identity())

    def accept_job(self, job: Job, stage: str = "") -> Job:
        """Accepts a stage's attack and surrogates, and returns the job as the stage had it."""
        earlier = self.stages.get(stage, {})
        job = with_recorded_probes(job, earlier)
        as_then = job.with_fewer_images(earlier.get("number_images"))
        self._require_same(earlier, as_then.attack_identity())
        for surrogate in job.surrogates:
            self._recognise(job, surrogate, "surrogate", is_recorded=bool(earlier))
        self.stages[stage] = _as_saved(job.attack_identity())
        return job

    def _require_same(self, earlier: Identity, today: Identity) -> None:
        if earlier and (reasons := differences(earlier, today)):
            raise DifferentRun(self.folder, "; ".join(reasons))

    def _recognise(self, setup: Setup, model: Classifier, role: str, is_recorded: bool) -> None:
        """Compares the model's answers with those that are kept, or keeps them."""
        if not self.compares_answers:
            return
        signature = json.dumps(model_signature(model)).encode()
        key = f"{role} {hashlib.sha256(signature).hexdigest()[:16]}"
        scores = take_output_fingerprint(
            setup.with_fewer_images(self.began_with).model_probe, model
        ).scores
        if key not in self.answers:
            if is_recorded and not model.network.hashes_weights:
                reason = f"the file {ANSWERS}, by which its models are known, is missing or damaged"
                raise DifferentRun(self.folder, reason)
            self.answers[key] = scores
        elif not are_same_outputs(self.answers[key], scores, model):
            reason = f"other {role} weights: {model.name} answers differently than it did"
            raise DifferentRun(self.folder, reason)


def with_recorded_probes(job: Job, earlier: Mapping[str, Any]) -> Job:
    """Returns the job with an earlier run's length of probes, which is measured and may vary."""
    length = earlier.get("traits", {}).get("probe")
    return job.with_probe_length(length) if length else job


def differences(earlier: Identity, today: Identity) -> list[str]:
    """Returns a phrase for each of today's keys that had another value."""
    today = _as_saved(today)
    keys = [key for key in today if earlier.get(key) != today[key]]
    if "method" in keys:  # the rest follows from that
        keys = ["method"]
    return [_describe_difference(key, earlier.get(key), today) for key in keys]


def _describe_difference(key: str, earlier: Any, today: Identity) -> str:
    if key == "method_revision":
        return f"it is of an earlier {today['method']}, which searched in another way"
    if key in ("own_code", "transformation"):
        return "the code of its threat or goal has changed"
    if key in _HASHED_KEYS:
        return f"other {key.replace('_', ' ')}"
    difference = f"{key} was {earlier} and is now {today[key]}"
    return f"{difference}, and a folder can only grow" if key == "number_images" else difference


def _as_saved(identity: Identity) -> Identity:
    """Returns the identity as it is read back from JSON, with a list for each tuple."""
    return dict(json.loads(json.dumps(identity)))


def _read_answers(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return {}
