"""Runs the white-box and the black-box control, and decides whether the attacks have passed.

Any attack must find adversarial examples that are known to exist. The white-box attack's gradient
must also predict what a step does, and see the model's whole decision.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from scipy.stats import binom

from prgf_tf.core.plan import GradientStrategy
from prgf_tf.core.threat import is_within
from prgf_tf.results.audit.records import BLACK_BOX, WHITE_BOX
from prgf_tf.results.result import Result
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests
from prgf_tf.workflows.auditing.control.hidden_decisions import hidden_decision_failures
from prgf_tf.workflows.auditing.control.known_examples import samples_with_known_examples
from prgf_tf.workflows.auditing.control.workarounds import allows_brief_search, choose_strategy
from prgf_tf.workflows.auditing.plan import AuditPlan

# An evaluation's attacks must find this share of the known examples.
_MIN_SHARE_FOUND = {
    WHITE_BOX: 0.75,
    BLACK_BOX: 0.5,  # Less is asked of these, which have only a budget of queries.
}
# Even a sound attack may miss this share of the images that another attack fools.
_SOUND_MISS_RATE = 0.02
# Misses count against an attack only if a sound one would have so many with less than this chance.
_SIGNIFICANCE_LEVEL = 0.01


@dataclass(frozen=True, kw_only=True)
class ControlResult:
    """This is the outcome of a control. Its fields are the keys of `control` in `audit.json`.

    Attributes:
        track: The evaluation whose attacks were tested, `WHITE_BOX` or `BLACK_BOX`.
        planted: The number of images that were made with a known example.
        found: The number of those that the attacks fooled.
        agreement: The correlation of the gradient's predictions with what random steps did.
        delivered: The share of its predicted gain that the gradient's own step brought, if the
            gradient has passed only by that weaker test.
        step: The size of the steps in that test.
        step_in: The threat that the gradient was tested under, if that is not the audit's own, or
            lacks the audit's mask.
        second_opinions: The number of the audit's robust images that other attacks were tried on.
        caught: The number of those that the other attacks fooled.
        recovered: The number of those that a longer white-box search then fooled too.
        strategy: How the white-box attack takes its gradient. It is saved under the key `way`.
        obstacles: What stood in the gradient's way, each with what is done about it.
        failures: The reasons why the control has failed.
    """

    track: str
    planted: int
    found: int
    agreement: float | None = None
    delivered: float | None = None
    step: float | None = None
    step_in: str | None = None
    second_opinions: int = 0
    caught: int = 0
    recovered: int = 0
    strategy: GradientStrategy | None = None
    obstacles: Sequence[str] = ()
    failures: Sequence[str] = ()

    @property
    def passed(self) -> bool:
        return not self.failures

    def with_failures(self, *reasons: str) -> "ControlResult":
        """Returns a copy that has failed for these reasons too."""
        return replace(self, failures=[*self.failures, *reasons])

    def as_record(self) -> dict[str, Any]:
        """Returns the result as it is saved in JSON."""
        record = {"passed": self.passed, **asdict(self)}
        record["obstacles"] = list(self.obstacles)
        record["failures"] = list(self.failures)
        return {("way" if key == "strategy" else key): value for key, value in record.items()}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "ControlResult":
        """Reads what `as_record` has returned."""
        values = {key: value for key, value in record.items() if key not in ("passed", "way")}
        strategy = GradientStrategy(**record["way"]) if record["way"] else None
        return cls(**values, strategy=strategy)


def run_white_box_control(tests: GradientTests, plan: AuditPlan) -> ControlResult:
    """Chooses the gradient's strategy, and tests it. `tests` are of `plan.for_gradient_tests`.

    Where that is not the plan itself, the plan's own attack must prove itself as well, on known
    examples of the plan's own threat.
    """
    control = _shared_gradient_control(tests)
    if plan is tests.plan or not control.strategy:
        return control

    # The distances of the gradient tests say nothing of those under this threat.
    strategy = replace(control.strategy, usual_limit=None)
    epsilon = plan.largest_epsilon
    samples = samples_with_known_examples(tests, plan, epsilon)
    job = plan.white_box_job(plan.white_box_attack, strategy, [epsilon], without=["search"])
    found = sum(
        result.status == "success" and is_within(result.distance or 0, epsilon)
        for result in tests.run(job, samples)
    )

    tested_threat = tests.plan.threat.name
    control = replace(
        control,
        planted=len(samples),
        found=found,
        step_in=tested_threat,
        strategy=strategy,
        failures=[f"in {tested_threat}, {failure}" for failure in control.failures],
    )
    return _require_enough_found(control)


def run_black_box_control(tests: GradientTests, plan: AuditPlan) -> ControlResult:
    """Tests whether the black-box attacks, one after the other, find the known examples."""
    remaining = samples_with_known_examples(tests, plan, plan.largest_epsilon)
    attacked_count = 0
    found = 0
    failed_results: list[Result] = []
    for index, stage in enumerate(plan.stages_at_largest_epsilon(BLACK_BOX)):
        if not stage.is_due_after(failed_results):
            continue
        results = tests.run(plan.job_for(stage), remaining)
        if index == 0:  # An image that the first attack skips does not count.
            attacked_count = sum(result.attacked for result in results)
        found += sum(result.status == "success" for result in results)
        failed_results = [result for result in results if result.status == "failure"]
        pairs = zip(remaining, results, strict=True)
        remaining = [sample for sample, result in pairs if result.status == "failure"]
    control = ControlResult(track=BLACK_BOX, planted=attacked_count, found=found)
    return _require_enough_found(control)


def is_beyond_chance(missed: int, attacked: int) -> bool:
    """Returns whether an attack has missed significantly more images than a sound one would."""
    if not missed:
        return False
    chance_of_so_many = binom.sf(missed - 1, attacked, _SOUND_MISS_RATE)
    return bool(chance_of_so_many < _SIGNIFICANCE_LEVEL)


def _shared_gradient_control(tests: GradientTests) -> ControlResult:
    """Tests the gradient once for all threats that test it alike, as those of a profile do."""
    memory = tests.plan.setup.model_probe.cache
    key = ControlResult, json.dumps(tests.plan.identity())
    if key not in memory:
        memory[key] = _test_gradient(tests)
    return memory[key]


def _test_gradient(tests: GradientTests) -> ControlResult:
    """Chooses a strategy, and puts it to the three tests under the plan of the `tests`."""
    if not tests.samples:
        control = ControlResult(track=WHITE_BOX, planted=0, found=0)
        return control.with_failures("the target gave no usable answer for the control's images")
    choice = choose_strategy(tests)
    strategy = choice.strategy

    known, found = _search_known_examples(tests, strategy)
    prediction = tests.test_prediction(strategy, has_workaround=bool(choice.obstacles))
    hidden_decisions = hidden_decision_failures(tests, strategy)

    if not hidden_decisions and allows_brief_search(tests, choice):
        # The brief search doubts any distance that lies far above those of the control's images.
        largest_distance = float(f"{tests.control_distances(strategy).max():.2g}")
        strategy = replace(strategy, is_brief=True, usual_limit=largest_distance)

    control = ControlResult(
        track=WHITE_BOX,
        planted=known,
        found=found,
        agreement=prediction.correlation,
        delivered=prediction.delivered_share,
        step=prediction.step_size,
        strategy=strategy,
        obstacles=choice.obstacles,
    )
    control = _require_enough_found(control).with_failures(*hidden_decisions)
    if prediction.is_sound:
        return control
    step_size = tests.plan.threat.name_distance(prediction.step_size)
    return control.with_failures(
        f"the gradient does not predict what a step of {step_size} "
        f"does (a correlation of {prediction.correlation:.2f})"
    )


def _search_known_examples(tests: GradientTests, strategy: GradientStrategy) -> tuple[int, int]:
    """Returns how many examples are known to exist, and how many of them the gradient leads to."""
    plan = tests.plan
    epsilon = plan.largest_epsilon
    if plan.setup.traits.answers_at_random:  # Its draws blur the boundary, maybe by more than ε.
        epsilon = max(epsilon, tests.mean_distance(strategy))
    samples = samples_with_known_examples(tests, plan, epsilon)
    distances = tests.search_distances(strategy, samples, enough=epsilon)
    return len(samples), sum(is_within(distance, epsilon) for distance in distances.tolist())


def _require_enough_found(control: ControlResult) -> ControlResult:
    """Returns the control, with a failure added if too few of the known examples were found."""
    if control.found >= math.ceil(_MIN_SHARE_FOUND[control.track] * control.planted):
        return control
    return control.with_failures(
        f"it found only {control.found} of {control.planted} examples that are known to exist"
    )
