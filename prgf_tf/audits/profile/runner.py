"""Carries a profile out. Under a time limit, each threat first gets a figure on a few images."""

import contextlib
import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from prgf_tf.audits.clock import Clock
from prgf_tf.audits.cost import time_query
from prgf_tf.audits.folder import carried_over, refuse_other_target
from prgf_tf.audits.gates import Gate
from prgf_tf.audits.job_summary import tests_without_gate, write_summary
from prgf_tf.audits.options import BLACK_BOX, TRACKS, AuditOptions
from prgf_tf.audits.outcome import Audit, AuditedImage, Example
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.audits.planning import NoAttack, Planner, with_gate
from prgf_tf.audits.profile.outcome import NOT_BEGUN, Profile, holds_profile, summarize_profile
from prgf_tf.audits.profile.report import render_profile
from prgf_tf.audits.reading import read_audit
from prgf_tf.audits.runner import Progress, refuse_other_audit, run_audit
from prgf_tf.core.errors import InputError, RunError
from prgf_tf.data.pixels import decode_png
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.engine.work import Executor
from prgf_tf.reports.ci_files import JUNIT, MARKDOWN
from prgf_tf.reports.saved_run import PROFILE, REPORT, read_json
from prgf_tf.reports.verdict import Condition
from prgf_tf.runs.files import json_text, writing_to
from prgf_tf.runs.folder import adopt_report, locked
from prgf_tf.runs.ownership import Ledger

_FIRST_IMAGES = 3, 10  # every threat gets so many before any gets more
_FIRST_SHARES = 2  # even shares of the time left, that those images may take
_LATER_ROUNDS, _SHORTEST_TURN = 3, 2.0  # a turn is in seconds

Watch = Callable[[AuditPlan, Progress], None]


class ProfilePlan(NamedTuple):
    audits: dict[str, AuditPlan]
    not_measured: dict[str, str]  # the threats that no attack serves here, and why
    gate: Gate


def plan_profile(
    planner: Planner, options: Sequence[AuditOptions], folder: Path | None, gate: Gate | None = None
) -> ProfilePlan:
    """`folder` is one to resume in."""
    audits, not_measured = {}, {}
    for each in planner.applicable(list(options)):
        try:
            audits[each.norm] = planner.plan(each, folder and folder / each.norm)
        except NoAttack as error:
            not_measured[each.norm] = str(error)
    if not audits:
        raise InputError(f"--threats: {next(iter(not_measured.values()))}")
    gate = (gate or Gate()).assigned_to([(each.threat, each.ladder) for each in audits.values()])
    audits = {name: with_gate(plan, gate) for name, plan in audits.items()}
    # The gate of a threat's own folder is that threat's part of it.
    audits = {name: replace(plan, gate=gate.part_for(name)) for name, plan in audits.items()}
    return ProfilePlan(audits, not_measured, gate)


def run_profile(
    plan: ProfilePlan,
    *,
    executor: Executor,
    clock: Clock,
    output_dir: Path | None = None,
    overwrite: bool = False,
    command: str | None = None,
    max_qps: float | None = None,
    watch: Watch = lambda plan, progress: None,
) -> Profile:
    with contextlib.ExitStack() as stack:
        # An audit resumes from its folder, so it needs one between its turns.
        folder = output_dir or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(locked(folder))
        runner = _ProfileRunner(plan, folder, overwrite, executor, clock, command, max_qps, watch)
        profile = runner.run()
        if output_dir:
            return profile
        audits = {name: _in_memory(audit) for name, audit in profile.audits.items()}
        return Profile(audits, profile.summary)


class _ProfileRunner:
    def __init__(
        self,
        plan: ProfilePlan,
        folder: Path,
        overwrite: bool,
        executor: Executor,
        clock: Clock,
        command: str | None,
        max_qps: float | None,
        watch: Watch,
    ) -> None:
        self._plan, self._folder, self._overwrite = plan, folder, overwrite
        self._executor, self._clock, self._command, self._watch = executor, clock, command, watch
        self._audits: dict[str, Audit] = {}
        self._ledger = Ledger(folder)
        if (folder / RUN_MARKER).exists():
            raise InputError(f"--output_dir: {folder} holds a single run; choose another folder")
        adopt_report(self._ledger)
        self._ledger.refuse_foreign([PROFILE, REPORT])
        first = next(iter(plan.audits.values()))
        self._seconds_per_query = time_query(first, max_qps)
        self._counted_from = first.setup.counted_from
        self._begun: set[str] = set()  # the threats that have had a turn in this start
        if overwrite:  # they would list audits of the old run beside those of the new one
            with writing_to(folder):
                self._ledger.remove([PROFILE, REPORT, MARKDOWN, JUNIT])
        else:
            self._refuse_other_profile()
            for name in plan.audits:
                self._read_audit(name)

    def run(self) -> Profile:
        if self._audits:
            self._publish()
        # The cheap ones come first, and leave their time to the others.
        names = sorted(self._plan.audits, key=lambda name: _grid_points(self._plan.audits[name]))
        if math.isinf(self._clock.limit):
            self._round(names, 1)
            return self._publish()
        fewest, more = _FIRST_IMAGES
        self._round(names, _FIRST_SHARES, fewest)
        self._round(self._unfinished(names, more), _FIRST_SHARES, more)
        self._round(self._unfinished(names, more), 1, more)
        for _ in range(_LATER_ROUNDS):  # here they come last, since they stop most promptly
            self._round(self._unfinished(names[::-1]), 1)
        return self._publish()

    def _refuse_other_profile(self) -> None:
        """Every audit of the folder is compared with the plan before anything is written."""
        for name, plan in self._plan.audits.items():
            refuse_other_audit(plan, self._folder / name)
        if holds_profile(self._folder):
            first = next(iter(self._plan.audits.values()))
            for name in read_json(self._folder / PROFILE).get("threats", ()):
                if name not in self._plan.audits:
                    refuse_other_target(self._folder / Path(name).name, first)

    def _read_audit(self, name: str) -> None:
        """Takes what the folder holds of a threat, if anything, until its turn has ended."""
        with contextlib.suppress(InputError):
            kept = read_audit(self._folder / name)
            self._audits[name] = carried_over(kept, self._plan.audits[name], is_interrupted=True)

    def _unfinished(self, names: list[str], images: float = math.inf) -> list[str]:
        summaries = ((name, self._audits[name].summary) for name in names)
        return [name for name, s in summaries if not s["finished"] and s["images"] < images]

    def _round(self, names: list[str], shares: float, images: float = math.inf) -> None:
        for done, name in enumerate(names):
            seconds = self._clock.left * min(1, shares / (len(names) - done))
            if seconds < _SHORTEST_TURN and name in self._begun:
                continue
            try:
                self._audits[name] = self._turn(name, Clock(max(seconds, 1e-3)), images)
            except (KeyboardInterrupt, RunError):
                self._read_audit(name)
                if self._audits:
                    with contextlib.suppress(RunError):
                        self._publish()
                raise
            self._begun.add(name)
            self._publish()

    def _turn(self, name: str, clock: Clock, images: float) -> Audit:
        plan, device = self._plan.audits[name], self._executor.device
        try:
            return run_audit(
                replace(plan, setup=replace(plan.setup, counted_from=self._counted_from)),
                output_dir=self._folder / name,
                overwrite=self._overwrite and name not in self._begun,
                executor=self._executor,
                command=self._command,
                clock=clock,
                seconds_per_query=self._seconds_per_query,
                watch=partial(self._watch, plan),
                enough=images,
            )
        finally:
            self._executor.device, self._counted_from = device, plan.setup.target.evaluations

    def _publish(self) -> Profile:
        audits = {name: self._audits[name] for name in self._plan.audits if name in self._audits}
        waiting = (name for name in self._plan.audits if name not in audits)
        missing = self._plan.not_measured | dict.fromkeys(waiting, NOT_BEGUN)
        summary = summarize_profile(audits, missing, self._plan.gate)
        profile = Profile(audits, summary, self._folder)
        with writing_to(self._folder):
            self._ledger.write(REPORT, render_profile(profile))
            self._write_job_summary(profile)
            self._ledger.write(PROFILE, json_text(summary))
        return profile

    def _write_job_summary(self, profile: Profile) -> None:
        summary = profile.summary
        tests = tests_without_gate(profile.audits)
        for threat, reason in summary["not_measured"].items():
            tests[threat] = [Condition("it is measured", reason)]
        title = f"Robustness profile of {summary['settings']['model']}"
        write_summary(
            self._ledger, title, profile.lines(), summary["warnings"], profile.verdict or tests
        )


def _grid_points(plan: AuditPlan) -> float:
    """Returns the size of the threat's largest grid, or infinity where it needs a search."""
    return plan.budgets(BLACK_BOX)["grid"] if plan.threat.kind == "grid" else math.inf


def _in_memory(audit: Audit) -> Audit:
    """Each example holds its array, as that of an audit without a folder does."""

    def loaded(example: Example) -> Example:
        exact, png = (Path(f"{audit.folder}/{example.file}.{kind}") for kind in ("npy", "png"))
        pixels = np.load(exact) if exact.exists() else decode_png(png.read_bytes())
        return replace(example, file=None, adversarial=pixels)

    def with_arrays(result: AuditedImage) -> AuditedImage:
        examples = {name: getattr(result, name) for name in (*TRACKS, "beyond_ladder")}
        found = {name: loaded(example) for name, example in examples.items() if example}
        return replace(result, eight_bit=tuple(map(loaded, result.eight_bit)), **found)  # type: ignore[arg-type]

    return Audit(list(map(with_arrays, audit.results)), audit.summary)
