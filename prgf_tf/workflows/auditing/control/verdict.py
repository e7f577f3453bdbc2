"""Whether the attacks have shown on this model that they work."""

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
from prgf_tf.workflows.auditing.control.completeness import blind_spots
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests
from prgf_tf.workflows.auditing.control.planting import planted_samples
from prgf_tf.workflows.auditing.control.remedies import choose_strategy, may_be_brief
from prgf_tf.workflows.auditing.plan import AuditPlan

_LEAST_FOUND = {WHITE_BOX: 0.75, BLACK_BOX: 0.5}  # of the planted examples
_BY_CHANCE, _SIGNIFICANCE = 0.02, 0.01  # of the images, a sound attack may miss this many


@dataclass(frozen=True, kw_only=True)
class Control:
    """`control` in `audit.json`."""

    track: str
    planted: int
    found: int
    agreement: float | None = None
    delivered: float | None = None
    step: float | None = None
    step_in: str | None = None  # the threat, where that is not the audit's
    second_opinions: int = 0  # standing images that other attacks were tried on
    caught: int = 0  # of those, the ones that they fooled
    recovered: int = 0  # of those, the ones that a longer search then fooled too
    strategy: GradientStrategy | None = None
    obstacles: Sequence[str] = ()
    failures: Sequence[str] = ()

    @property
    def passed(self) -> bool:
        return not self.failures

    def failing(self, *reasons: str) -> "Control":
        return replace(self, failures=[*self.failures, *reasons])

    def as_record(self) -> dict[str, Any]:
        lists = {"obstacles": list(self.obstacles), "failures": list(self.failures)}
        record = {"passed": self.passed, **asdict(self), **lists}
        return {"way" if key == "strategy" else key: value for key, value in record.items()}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Control":
        values = {key: value for key, value in record.items() if key not in ("passed", "way")}
        return cls(**values, strategy=record["way"] and GradientStrategy(**record["way"]))


def white_box_control(tests: GradientTests, plan: AuditPlan) -> Control:
    """`tests` are of `plan.for_gradient_tests`. Another threat's attack must prove itself too."""
    control = _of_gradient(tests)
    if plan is tests.plan or not control.strategy:
        return control
    strategy, epsilon = replace(control.strategy, usual_limit=None), plan.ladder[-1]
    planted = planted_samples(tests, plan, epsilon)
    results = tests.run(plan.white_box_job(plan.search, strategy, [epsilon], ["search"]), planted)
    found = sum(r.status == "success" and is_within(r.distance or 0, epsilon) for r in results)
    tested_in = tests.plan.threat.name
    failures = [f"in {tested_in}, {each}" for each in control.failures]
    control = replace(control, strategy=strategy, step_in=tested_in, failures=failures)
    return _counted(replace(control, planted=len(planted), found=found))


def _of_gradient(tests: GradientTests) -> Control:
    """Threats that test the same gradient, as those of a profile do, share the outcome."""
    plan, memory = tests.plan, tests.plan.setup.model_probe.cache
    if (key := (Control, json.dumps(plan.identity()))) not in memory:
        memory[key] = _test_gradient(tests)
    return memory[key]


def _test_gradient(tests: GradientTests) -> Control:
    if not tests.samples:
        control = Control(track=WHITE_BOX, planted=0, found=0)
        return control.failing("the target gave no usable answer for the control's images")
    plan, choice = tests.plan, choose_strategy(tests)
    epsilon = plan.ladder[-1]
    if plan.setup.traits.answers_at_random:  # the draws blur its boundary
        epsilon = max(epsilon, tests.distance(choice.strategy))
    planted = planted_samples(tests, plan, epsilon)
    distances = tests.distances(choice.strategy, planted, enough=epsilon)
    found = sum(is_within(distance, epsilon) for distance in distances.tolist())
    is_sound, agreement, delivered, step = tests.prediction(choice.strategy, bool(choice.obstacles))
    unseen = blind_spots(tests, choice.strategy)
    if not unseen and may_be_brief(tests, choice):
        limit = float(f"{tests.own_distances(choice.strategy).max():.2g}")
        choice = replace(
            choice, strategy=replace(choice.strategy, is_brief=True, usual_limit=limit)
        )
    control = Control(track=WHITE_BOX, planted=len(planted), found=found, **vars(choice))
    control = _counted(replace(control, agreement=agreement, delivered=delivered, step=step))
    control = control.failing(*unseen)
    if is_sound:
        return control
    return control.failing(
        f"the gradient does not predict what a step of {plan.threat.name_distance(step)} "
        f"does (a correlation of {agreement:.2f})"
    )


def black_box_control(tests: GradientTests, plan: AuditPlan) -> Control:
    standing = planted_samples(tests, plan, plan.ladder[-1])
    attacked = 0
    failures: list[Result] = []
    for index, stage in enumerate(plan.rungs(BLACK_BOX)[-1]):
        if not stage.is_due_after(failures):
            continue
        results = tests.run(plan.job_for(stage), standing)
        failures = [result for result in results if result.status == "failure"]
        attacked = attacked if index else sum(result.attacked for result in results)
        standing = [s for s, r in zip(standing, results, strict=True) if r.status == "failure"]
    return _counted(Control(track=BLACK_BOX, planted=attacked, found=attacked - len(standing)))


CONTROLS = {WHITE_BOX: white_box_control, BLACK_BOX: black_box_control}


def _counted(control: Control) -> Control:
    if control.found >= math.ceil(_LEAST_FOUND[control.track] * control.planted):
        return control
    return control.failing(
        f"it found only {control.found} of {control.planted} examples that are known to exist"
    )


def is_beyond_chance(missed: int, attacked: int) -> bool:
    return bool(missed and binom.sf(missed - 1, attacked, _BY_CHANCE) < _SIGNIFICANCE)
