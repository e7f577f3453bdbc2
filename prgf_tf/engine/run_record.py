"""Records which run an output folder holds, and decides whether another run may continue it.

`run.json` has the identity of the target and the images once, and then that of each stage. A stage
is one attack with its settings: an attack's folder has a single stage, and an audit's has several.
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

# The settings and hashes that decide some results, as JSON values. All must agree for resuming.
RunIdentity = dict[str, Any]

# The values of these keys are hashes. A message does not show them, as they would tell nothing.
_HASHED_KEYS = {
    "images",
    "labels",
    "fitting_images",
    "test_images",
    "weights",
    "model_weights",
    "surrogate_weights",
    "card_keys",
}


class DifferentRun(InputError):
    """The output folder holds results that this run cannot continue."""

    def __init__(self, folder: Path, reason: str) -> None:
        super().__init__(
            f"--output_dir: {folder} holds a different run ({reason}). "
            "Choose another folder, or add --overwrite"
        )


@dataclass
class RunRecord:
    """Holds the content of `run.json` and `.answers`. It is empty for a new folder.

    Each `accept` method raises `DifferentRun` if its argument contradicts the record, and otherwise
    adds it to the record. None of them writes a file; `OutputFolder.save_record` does.

    Attributes:
        folder: The output folder, which messages name.
        identity: What identifies the whole run, such as its kind, its target and its images.
        stages: The identity of each stage, by its subfolder. A single attack's key is "".
        totals: What the run has cost so far, over all of its starts.
        stage_totals: The cost of each stage of an audit, by its subfolder.
        controls: What an audit's control has found, for the white-box and the black-box evaluation.
        began_with: The number of images when the first answers were kept. The answers stay those
            for that number if the run is later extended to more images.
        answers: Each model's scores for a few images, by its role and a hash of its signature.
        compares_answers: Whether `answers` are kept and compared. If not, only the settings and the
            hashes must agree.
    """

    folder: Path
    identity: RunIdentity = field(default_factory=dict)
    stages: dict[str, RunIdentity] = field(default_factory=dict)
    totals: Totals = Totals()
    stage_totals: dict[str, Totals] = field(default_factory=dict)
    controls: dict[str, Any] = field(default_factory=dict)
    began_with: int | None = None
    answers: dict[str, np.ndarray] = field(default_factory=dict)
    compares_answers: bool = True

    @classmethod
    def read(cls, folder: Path) -> "RunRecord":
        """Returns what the folder records, if anything. It refuses one of an earlier format."""
        refuse_earlier_format(folder)
        if not (folder / RUN_MARKER).is_file():
            return cls(folder)
        saved = read_json(folder / RUN_MARKER)
        try:
            return cls(
                folder=folder,
                identity=dict(saved["identity"]),
                stages=dict(saved["stages"]),
                totals=Totals(saved["total_queries"], saved["seconds"]),
                stage_totals={name: Totals(*pair) for name, pair in saved["stage_totals"].items()},
                controls=dict(saved["controls"]),
                began_with=saved["began_with"],
                answers=_read_answers(folder / ANSWERS),
            )
        except (KeyError, TypeError, ValueError, AttributeError):
            raise DifferentRun(folder, f"its {RUN_MARKER} is damaged") from None

    def as_json(self) -> dict[str, Any]:
        """Returns the content of `run.json`."""
        return {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "began_with": self.began_with,
            **self.totals._asdict(),
            "controls": self.controls,
            "stages": self.stages,
            "stage_totals": self.stage_totals,
        }

    def accept(self, identity: RunIdentity) -> None:
        """Accepts a run that agrees with the recorded one in every key of `identity`."""
        self._require_same(self.identity, identity)
        self.identity = _as_saved(identity)

    def accept_setup(self, setup: Setup, identity: RunIdentity) -> None:
        """Accepts a run on the same target and images, whose other keys are in `identity`.

        It may have more images than before, so it is compared at the number that was recorded.
        """
        setup_as_before = setup.with_fewer_images(self.identity.get("number_images"))
        self._require_same(self.identity, identity | setup_as_before.identity())
        if not self.began_with:
            self.began_with = len(setup.images)
        self._accept_answers(setup, setup.target, "model", is_resuming=bool(self.identity))
        self.identity = _as_saved(identity | setup.identity())

    def accept_job(self, job: Job, stage: str = "") -> Job:
        """Accepts a stage's attack and surrogates, and returns the job with the recorded probes."""
        earlier = self.stages.get(stage, {})
        job = with_recorded_probes(job, earlier)
        job_as_before = job.with_fewer_images(earlier.get("number_images"))
        self._require_same(earlier, job_as_before.attack_identity())
        for surrogate in job.surrogates:
            self._accept_answers(job, surrogate, "surrogate", is_resuming=bool(earlier))
        self.stages[stage] = _as_saved(job.attack_identity())
        return job

    def _require_same(self, earlier: RunIdentity, current: RunIdentity) -> None:
        """Raises `DifferentRun` if there is an earlier identity, and the current one differs."""
        if not earlier:
            return
        reasons = describe_differences(earlier, current)
        if reasons:
            raise DifferentRun(self.folder, "; ".join(reasons))

    def _accept_answers(
        self, setup: Setup, model: Classifier, role: str, is_resuming: bool
    ) -> None:
        """Compares the model's scores with the recorded ones, or records them if there are none."""
        if not self.compares_answers:
            return
        signature = json.dumps(model_signature(model)).encode()
        key = f"{role} {hashlib.sha256(signature).hexdigest()[:16]}"
        model_probe = setup.with_fewer_images(self.began_with).model_probe
        scores = take_output_fingerprint(model_probe, model).scores

        if key in self.answers:
            if not are_same_outputs(self.answers[key], scores, model):
                reason = f"other {role} weights: {model.name} answers differently than it did"
                raise DifferentRun(self.folder, reason)
        elif is_resuming and not model.network.hashes_weights:
            # Without a hash of its weights, nothing else shows that it is the same model.
            reason = f"the file {ANSWERS}, by which its models are known, is missing or damaged"
            raise DifferentRun(self.folder, reason)
        else:
            self.answers[key] = scores


def refuse_earlier_format(folder: Path) -> None:
    """Raises `DifferentRun` if an earlier release, whose attacks differed, wrote the folder."""
    for path in (folder / RUN_MARKER, folder / PROFILE):
        content = json_object(path.read_bytes()) if path.is_file() else {}
        if content.get("format_version") in range(FORMAT_VERSION):
            raise DifferentRun(
                folder,
                "an earlier release wrote it. It is not resumed, so that no figure mixes the "
                "attacks of two releases, but `prgf report` and `prgf compare` read it",
            )


def with_recorded_probes(job: Job, earlier: Mapping[str, Any]) -> Job:
    """Returns the job with the length of probes that an earlier start has recorded, if any.

    The checks measure that length, so it may come out differently at each start.
    """
    length = earlier.get("traits", {}).get("probe")
    return job.with_probe_length(length) if length else job


def describe_differences(earlier: RunIdentity, current: RunIdentity) -> list[str]:
    """Returns a phrase for each key of `current` that had another value in `earlier`."""
    current = _as_saved(current)
    keys = [key for key in current if earlier.get(key) != current[key]]
    if "method" in keys:  # the other differences follow from that one
        keys = ["method"]
    return [_describe_difference(key, earlier.get(key), current) for key in keys]


def _describe_difference(key: str, earlier_value: Any, current: RunIdentity) -> str:
    if key == "method_revision":
        return f"it is of an earlier {current['method']}, which searched in another way"
    if key in ("own_code", "transformation"):
        return "the code of its threat or goal has changed"
    if key in _HASHED_KEYS:
        return f"other {key.replace('_', ' ')}"
    difference = f"{key} was {earlier_value} and is now {current[key]}"
    if key == "number_images":
        return f"{difference}, and a folder can only grow"
    return difference


def _as_saved(identity: RunIdentity) -> RunIdentity:
    """Returns the identity as it is read back from JSON, with a list for each tuple."""
    return dict(json.loads(json.dumps(identity)))


def _read_answers(path: Path) -> dict[str, np.ndarray]:
    """Returns the arrays of an `.answers` file, or none if it is missing or damaged."""
    try:
        with np.load(path) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return {}
