"""What an audit says of itself: its plan and cost at the start, and then how far it has come."""

import math
from collections.abc import Sequence

from prgf_tf.classifiers.loading.backbones import BACKBONE
from prgf_tf.core.clock import Clock, name_duration
from prgf_tf.core.progress import ShowProgress
from prgf_tf.results.audit.figures import robust_accuracy
from prgf_tf.results.audit.records import BLACK_BOX, EVALUATIONS, WHITE_BOX, AuditedImage
from prgf_tf.results.statistics import describe_figure
from prgf_tf.workflows.auditing.audit_run import AuditRun
from prgf_tf.workflows.auditing.cost import Cost, first_forecast, seconds_done_and_left, time_query
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.planning import Plans, foreseen_failures
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.starting import announce_setup, describe_models

_LONG = 3600  # seconds, beyond which the user is told how to shorten an audit


def announce(plans: Plans, observer: Observer) -> None:
    """Says what will run. It warns at once of what will block the gate, so that nobody waits."""
    setup = plans.first.setup
    if plans.is_profile:
        observer.say(f"Profile of {describe_models(setup)}")
        observer.say(f"Threats: {', '.join(plans.audits)}")
        announce_setup(setup, observer)
        if math.isinf(plans.clock.limit):
            observer.say(
                "Each audit runs to its end. --time_limit=10m would share that time among them."
            )
    else:
        _announce_audit(plans.first, observer)
    observer.warn(f"the gate will not be passed: {reason}" for reason in foreseen_failures(plans))


def _announce_audit(plan: AuditPlan, observer: Observer) -> None:
    threat = plan.threat
    observer.say(f"Audit of {describe_models(plan.setup)}")
    observer.say(f"Ladder in {threat.name}: {', '.join(map(plan.name_epsilon, plan.ladder))}")
    for track in () if threat.is_everyday else plan.tracks:
        unit = "queries" if track == BLACK_BOX else "gradients"
        attacks = (f"{name} (up to {most:,} {unit})" for name, most in plan.budgets(track).items())
        observer.say(f"{track.capitalize().replace('_', '-')}: {', then '.join(attacks)}")
    if plan.why_black_box_only and not threat.is_everyday:
        observer.say(f"White-box: none, as {plan.why_black_box_only}")
    if plan.awaits_backbone:
        observer.say(f"When the black-box attacks begin, they load {BACKBONE} as a backbone.")
    announce_setup(plan.setup, observer)
    if observer.shows_messages:
        usual, most = first_forecast(plan, time_query(plan))
        observer.say(f"Cost: about {_describe_cost(usual)}; at most {_describe_cost(most)}")


def _describe_cost(cost: Cost) -> str:
    gradients = f" and {cost.gradients:,} gradients" if cost.gradients else ""
    return f"{cost.queries:,} queries{gradients} (roughly {name_duration(cost.seconds)})"


class AuditProgress:
    """Shows the running figure of the audit at work, and the time that all audits have left."""

    def __init__(
        self, audits: Sequence[AuditRun], clock: Clock, show: ShowProgress, observer: Observer
    ) -> None:
        self._audits, self._clock, self._show, self._observer = audits, clock, show, observer
        self._needs_advice = math.isinf(clock.limit) and len(audits) == 1

    def show(self, audit: AuditRun) -> None:
        plan, results, loads = audit.plan, audit.judge.results, audit.workloads()
        if BLACK_BOX in loads and WHITE_BOX in loads:
            loads[BLACK_BOX].expecting(plan, results)
        done = left = 0.0
        for each in self._audits:
            own = seconds_done_and_left(list(each.workloads().values()), time_query(plan))
            done, left = done + own[0], left + own[1]
        if self._needs_advice and left > _LONG:
            self._needs_advice = False
            self._observer.say(_advice(plan, left))
        share = max(done / max(done + left, 1e-9), self._clock.elapsed / self._clock.limit)
        state = _describe_state(audit, results)
        if len(self._audits) > 1:
            state = f"{plan.threat.name}: {state}"
        self._show(share, state, max(0, min(left, self._clock.left)))


def _describe_state(audit: AuditRun, results: list[AuditedImage]) -> str:
    plan, track = audit.plan, audit.track_at_work
    if track is None:
        return "starting" if plan.threat.is_everyday else "control"
    kind = "images" if plan.threat.is_everyday else track.name.replace("_", "-")
    text = f"{kind} {track.covered}/{len(plan.setup.images)}"
    figure = robust_accuracy(results, plan.ladder[-1])
    if figure["robust_accuracy"] is None:
        return text
    epsilon = plan.name_epsilon(plan.ladder[-1])
    by_queries = not plan.threat.is_everyday and WHITE_BOX not in plan.tracks
    name = "black-box accuracy" if by_queries else "robust"
    return f"{text}; {name} at {epsilon}: {describe_figure(figure, 'robust_accuracy')}"


def _advice(plan: AuditPlan, seconds: float) -> str:
    ways = ["--time_limit=10m gives the figures for the images that are done by then"]
    if len(plan.tracks) == len(EVALUATIONS):
        ways.append(
            "--noblack_box leaves out the more expensive track, which seldom lowers the figure"
        )
    has_budget = plan.options.black_box and not plan.threat.is_everyday
    fewer = "--number_images or --max_queries" if has_budget else "--number_images"
    ways.append(f"a lower {fewer} does less work")
    return f"This may take {name_duration(seconds)}. To shorten it: {'; '.join(ways)}."
