"""An option is one field. The flags and the public functions' arguments follow from the fields."""

import inspect
import json
import re
from pathlib import Path

import pytest

import prgf_tf
from prgf_tf.cli.main import COMMANDS
from prgf_tf.core.options import declared_options
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.training.options import HardeningOptions
from tests.helpers import read_results, records

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def defaults_of(*classes):
    return {field.name: field.default for each in classes for field, _ in declared_options(each)}


@pytest.mark.parametrize(
    ("function", "options", "left_out", "added"),
    [
        (prgf_tf.audit, defaults_of(Inputs, RunOptions, AuditOptions), set(), set()),
        (
            prgf_tf.evaluate,
            defaults_of(Inputs, RunOptions),
            {"images"},
            {"input_dir", "settings", "overrides"},
        ),
        (
            prgf_tf.attack,
            defaults_of(Inputs, RunOptions),
            {"output_dir", "overwrite", "number_images"},
            {"settings", "overrides"},
        ),
        (
            prgf_tf.harden,
            defaults_of(Inputs, RunOptions, HardeningOptions),
            {"surrogates", "xla", "workers", "ray_address", "ray_timeout"},
            {"callbacks", "card"},
        ),
    ],
)
def test_a_function_has_an_argument_for_each_option(function, options, left_out, added):
    parameters = inspect.signature(function).parameters
    assert set(parameters) == set(options) - left_out | added | {"progress", "options"}
    for name in set(options) - left_out - {"number_images"}:
        assert parameters[name].default in (options[name], inspect.Parameter.empty), name


def flags_in_help(prgf, capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        prgf(*arguments)
    assert stop.value.code == 0
    return re.findall(r"^  --(\w+)", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_a_dozen_flags_and_helpfull_all(prgf, capsys, command):
    common, every = (flags_in_help(prgf, capsys, command, h) for h in ("--help", "--helpfull"))
    assert 0 < len(common) <= 13
    assert set(common) <= set(every)
    if command in ("attack", "audit", "harden", "rank", "reproduce"):
        assert "threat" in every and len(every) > 20


def test_the_command_and_the_function_give_the_same_audit(prgf, files):
    flags = "--threat=l2", "--max_queries=40", "--min_robust_accuracy=0.5", "--output_dir=command"
    status = prgf("audit", *files.flags, *flags).status
    options = {"threat": "l2", "max_queries": 40, "min_robust_accuracy": 0.5}
    model, surrogate = str(files.target), str(files.surrogate)
    found = prgf_tf.audit(model, files.images, surrogates=surrogate, output_dir="call", **options)
    assert status == (3 if found.reasons_to_block() else 0)
    by_command, by_call = (
        json.loads(Path(f, "audit.json").read_text()) for f in ("command", "call")
    )
    differing = {key for key in by_call if by_call[key] != by_command[key]}
    assert differing == {"command", "equivalent_command", "call", "seconds"}


def test_the_command_and_the_function_give_the_same_attack_and_gate(prgf, files):
    flags = "--method=square", "--max_queries=40", "--fail_above=0.1", "--output_dir=command"
    outcome = prgf("attack", *files.flags, *flags)
    run = prgf_tf.evaluate(
        files.target, files.images, method="square", max_queries=40, output_dir="call"
    )
    assert records(run) == read_results(Path("command"))
    (reason,) = run.reasons_to_block(fail_above=0.1)
    assert (outcome.status, reason in outcome.out) == (3, True)
    assert not run.reasons_to_block(fail_above=1)


def test_rank_and_reproduce_take_a_threat(prgf, files):
    flags = *files.flags, "--number_images=2", "--max_queries=60"
    assert prgf("rank", *flags, "--threat=linf", "--methods=square", "--seeds=1").status == 0
    assert "linf,square" in Path("outputs/rank/ranking.csv").read_text()
    outcome = prgf("reproduce", *flags, "--table=3", "--rows=rgf", "--threat=linf")
    assert (outcome.status, "Table 3 is in l2" in outcome.err) == (2, True)


def test_a_refused_command_leaves_no_folder(prgf, files):
    assert prgf("audit", *files.flags, "--target_class=99").status == 2
    assert not Path("outputs").exists()


def test_two_spellings_of_the_threat_may_not_disagree(prgf, files):
    outcome = prgf("audit", *files.flags, "--threat=linf", "--norm=l2")
    assert outcome.status == 2 and "--threat and --norm are one flag" in outcome.err


def test_a_ranking_without_surrogates_leaves_out_or_refuses_what_needs_them(prgf, files):
    flags = f"--model={files.target}", f"--input_dir={files.images}", "--seeds=1", "--max_queries=9"
    refused = prgf("rank", *flags, "--methods=square,gfcs", "--output_dir=named")
    assert refused.status == 2 and "--methods: gfcs needs --surrogates" in refused.err
    assert "square" not in refused.out
    usual = prgf("rank", *flags, "--output_dir=usual")
    assert usual.status == 0 and "Left out for want of --surrogates: gfcs, prgf_ga" in usual.out
