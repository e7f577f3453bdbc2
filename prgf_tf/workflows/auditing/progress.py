"""Tells the user an audit's plan and cost at the start, and then how far the audit has come."""

import math
from collections.abc import Sequence

from prgf_tf.classifiers.loading.backbones import BACKBONE
from prgf_tf.core.clock import Clock, name_duration
from prgf_tf.core.progress import ShowProgress
from prgf_tf.results.audit.figures import robust_accuracy
from prgf_tf.results.audit.records import BLACK_BOX, WHITE_BOX, AuditedImage
from prgf_tf.results.statistics import describe_figure
from prgf_tf.workflows.auditing.audit_run import AuditRun
from prgf_tf.workflows.auditing.cost import (
    CostForecast,
    forecast_cost,
    measure_seconds_per_pass,
    seconds_done_and_left,
)
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.planning import AuditPlans, foreseen_gate_failures
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.starting import announce_setup, describe_models

# The user is told how to shorten an audit that is likely to need more than this.
_LONG_AUDIT_SECONDS = 3600


def announce_plans(plans: AuditPlans, observer: Observer) -> None:
    """Tells what will run. It warns at once of what will block the gate, so that nobody waits."""
    if plans.is_profile:
        _announce_profile(plans, observer)
    else:
        _announce_audit(plans.first, observer)
    reasons = foreseen_gate_failures(plans)
    observer.warn(f"the gate will not be passed: {reason}" for reason in reasons)


def _announce_profile(plans: AuditPlans, observer: Observer) -> None:
    setup = plans.first.setup
    observer.say(f"Profile of {describe_models(setup)}")
    observer.say(f"Threats: {', '.join(plans.audits)}")
    announce_setup(setup, observer)
    if math.isinf(plans.clock.limit):
        observer.say(
            "Each audit runs to its end. --time_limit=10m would share that time among them."
        )


def _announce_audit(plan: AuditPlan, observer: Observer) -> None:
    observer.say(f"Audit of {describe_models(plan.setup)}")
    epsilons = ", ".join(plan.name_epsilon(epsilon) for epsilon in plan.epsilons)
    observer.say(f"Epsilons in {plan.threat.name}: {epsilons}")
    if not plan.threat.is_everyday:
        for evaluation in plan.evaluations:
            observer.say(_describe_attacks(plan, evaluation))
        if plan.why_black_box_only:
            observer.say(f"White-box: none, as {plan.why_black_box_only}")
    if plan.awaits_backbone:
        observer.say(f"When the black-box attacks begin, they load {BACKBONE} as a backbone.")
    announce_setup(plan.setup, observer)
    if observer.shows_messages:  # The forecast times the models, which a silent run can spare.
        likely, most = forecast_cost(plan, measure_seconds_per_pass(plan))
        observer.say(f"Cost: about {_describe_cost(likely)}; at most {_describe_cost(most)}")


def _describe_attacks(plan: AuditPlan, evaluation: str) -> str:
    """Returns a line such as "Black-box: prgf_plus (up to 900 queries), then square (...)"."""
    unit = "queries" if evaluation == BLACK_BOX else "gradients"
    budgets = plan.budgets(evaluation)
    attacks = [f"{name} (up to {budget:,} {unit})" for name, budget in budgets.items()]
    return f"{evaluation.capitalize().replace('_', '-')}: {', then '.join(attacks)}"


def _describe_cost(cost: CostForecast) -> str:
    gradients = f" and {cost.gradients:,} gradients" if cost.gradients else ""
    return f"{cost.queries:,} queries{gradients} (roughly {name_duration(cost.seconds)})"


class AuditProgress:
    """Shows the running figure of the current audit, and the time that all audits have left."""

    def __init__(
        self, audits: Sequence[AuditRun], clock: Clock, show: ShowProgress, observer: Observer
    ) -> None:
        self._audits = audits
        self._clock = clock
        self._show = show
        self._observer = observer
        # Advice on a long audit is given once, and only for a single audit without a time limit.
        self._may_advise = math.isinf(clock.limit) and len(audits) == 1

    def show(self, audit: AuditRun) -> None:
        """Updates the forecast and the progress bar. `audit` is the one that is at work."""
        plan = audit.plan
        results = audit.judge.results
        workloads = audit.workloads()
        if BLACK_BOX in workloads and WHITE_BOX in workloads:
            workloads[BLACK_BOX].revise_black_box_guess(plan, results)
        done, left = self._total_seconds_done_and_left(measure_seconds_per_pass(plan))

        if self._may_advise and left > _LONG_AUDIT_SECONDS:
            self._may_advise = False
            self._observer.say(_advice_to_shorten(plan, left))

        share_of_work = done / max(done + left, 1e-9)
        share_of_limit = self._clock.elapsed / self._clock.limit
        state = _describe_state(audit, results)
        if len(self._audits) > 1:
            state = f"{plan.threat.name}: {state}"
        seconds_left = max(0, min(left, self._clock.left))
        self._show(max(share_of_work, share_of_limit), state, seconds_left)

    def _total_seconds_done_and_left(self, seconds_per_pass: float) -> tuple[float, float]:
        total_done = total_left = 0.0
        for audit in self._audits:
            done, left = seconds_done_and_left(list(audit.workloads().values()), seconds_per_pass)
            total_done += done
            total_left += left
        return total_done, total_left


def _describe_state(audit: AuditRun, results: list[AuditedImage]) -> str:
    """Returns text such as "white-box 12/100; robust at 8/255: ...", with the running figure."""
    plan = audit.plan
    is_everyday = plan.threat.is_everyday
    evaluation = audit.current_evaluation
    if evaluation is None:
        return "starting" if is_everyday else "control"

    activity = "images" if is_everyday else evaluation.name.replace("_", "-")
    coverage = f"{activity} {evaluation.covered}/{len(plan.setup.images)}"
    figure = robust_accuracy(results, plan.largest_epsilon)
    if figure["robust_accuracy"] is None:
        return coverage

    is_by_queries_alone = not is_everyday and WHITE_BOX not in plan.evaluations
    figure_name = "black-box accuracy" if is_by_queries_alone else "robust"
    epsilon = plan.name_epsilon(plan.largest_epsilon)
    return f"{coverage}; {figure_name} at {epsilon}: {describe_figure(figure, 'robust_accuracy')}"


def _advice_to_shorten(plan: AuditPlan, seconds_left: float) -> str:
    """Returns a message that names the flags which would shorten this audit."""
    ways = ["--time_limit=10m gives the figures for the images that are done by then"]
    if WHITE_BOX in plan.evaluations and BLACK_BOX in plan.evaluations:
        ways.append(
            "--noblack_box leaves out the attacks by queries, which seldom lower the figure"
        )
    has_query_budget = plan.options.black_box and not plan.threat.is_everyday
    flags = "--number_images or --max_queries" if has_query_budget else "--number_images"
    ways.append(f"a lower {flags} does less work")
    return f"This may take {name_duration(seconds_left)}. To shorten it: {'; '.join(ways)}."
