"""A gate is passed only on evidence, and every output shows the same verdict."""

import random
import shutil

import numpy as np
import pytest
from PIL import Image

from prgf_tf import InputError, audit, load_model
from tests.audits.linear import IMAGES, LABELS, RADII, linear
from tests.gates import models
from tests.gates.outputs import junit_failures, page_text, read_json, verdicts
from tests.helpers import linear_logits, write_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GATES = "min_robust_accuracy", "min_class_accuracy", "min_black_box_accuracy"


def as_flags(arguments):
    flags = {"images": "input_dir"}
    return [f"--{flags.get(name, name)}={value}" for name, value in arguments.items()]


def passing(seed, folder):
    """The arguments of a small audit or profile, with a gate that any sound one passes."""
    rng = random.Random(seed)
    threats = rng.sample(["blur", "brightness", "contrast", "jpeg"], rng.choice([1, 2]))
    return {
        "model": "python:tests.gates.models:without_gradient",
        "images": write_images(folder / "images", 12),
        "threats" if len(threats) > 1 else "threat": ",".join(threats),
        "seed": rng.randrange(100),
        rng.choice(GATES): 0,
    }


def without_labels(arguments):
    (arguments["images"] / "labels").unlink()


def with_one_answer(arguments):
    arguments |= {"model": "python:tests.gates.models:constant", "labels": "predictions"}


def always_wrong(arguments):
    arguments["model"] = "python:tests.gates.models:always_wrong"


def by_queries_alone(arguments):
    for name in ("threats", *GATES):
        arguments.pop(name, None)
    arguments |= {"threat": "linf", "epsilons": 0.001, "max_queries": 60, "min_class_accuracy": 0}


def with_a_cut_grid(arguments):
    arguments.pop("threats", None)
    arguments |= {"threat": "spatial", "epsilons": 0.01, "max_queries": 20}


def without_checks(arguments):
    arguments["checks"] = False


def with_a_damaged_image(arguments):
    (arguments["images"] / "005.png").write_text("version https://git-lfs.github.com/spec/v1\n")


def with_an_unknown_format(arguments):
    (arguments["images"] / "photo.heic").write_bytes(b"\0\0\0\x18ftypheic")


def with_a_photograph_of_no_suffix(arguments):
    (arguments["images"] / "IMG_0001").write_bytes(b"\0\0\0\x18ftypheix")


def with_a_link_to_nowhere(arguments):
    (arguments["images"] / "more").symlink_to("unmounted")


def with_misspelt_names(arguments):
    arguments["number_images"] = 8
    arguments["images"].joinpath("000.png").rename(arguments["images"] / "zero.png")


def with_a_failing_model(arguments):
    arguments["model"] = "python:tests.gates.models:failing_on_changes"


def without_time(arguments):
    arguments["time_limit"] = "0.001s"


def with_a_clean_gate_on_predictions(arguments):
    arguments |= {"labels": "predictions", "min_clean_accuracy": 0.5}


SPOILERS = {
    without_labels: "--labels=predictions",
    with_one_answer: "gives every image the same class",
    always_wrong: "clean_accuracy",
    by_queries_alone: "--min_black_box_accuracy",
    with_a_cut_grid: "too_few_steps",
    without_checks: "--nochecks",
    with_a_damaged_image: "ended in an error, such as 005.png",
    with_an_unknown_format: "a format that cannot be read",
    with_a_failing_model: "ended in an error, such as 003.png",
    without_time: "no image is covered",
    with_a_clean_gate_on_predictions: "needs your own labels",
    with_a_photograph_of_no_suffix: "a format that cannot be read",
    with_a_link_to_nowhere: "lead nowhere",
    with_misspelt_names: "partly_labelled",
}


@pytest.mark.parametrize(("seed", "spoil"), list(enumerate(SPOILERS)))
def test_a_spoiled_audit_is_blocked_in_every_output(prgf, tmp_path, seed, spoil):
    arguments, cause = passing(seed, tmp_path), SPOILERS[spoil]
    sound = audit(**arguments, output_dir="sound")
    assert (sound.reasons_to_block(), verdicts(tmp_path / "sound")) == ([], {True})

    spoil(arguments)
    outcome = prgf("audit", *as_flags(arguments), "--output_dir=command")
    reasons = audit(**arguments, output_dir="python").reasons_to_block()
    assert outcome.status == 3
    assert outcome.out.splitlines()[-1] == f"Gate not passed: {'; '.join(reasons)}."
    assert cause in " ".join(reasons)
    assert prgf("report", "command").status == 0  # a page that is drawn again keeps the verdict
    for folder in (tmp_path / "command", tmp_path / "python"):
        assert verdicts(folder) == {False}
        assert cause in page_text(folder) and cause in " ".join(junit_failures(folder))


def test_a_class_folder_with_another_programs_run_json_is_audited(tmp_path):
    for number, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        (folder := tmp_path / str(label)).mkdir(exist_ok=True)
        Image.fromarray(image).save(folder / f"{number}.png")
    (folder / "run.json").write_text('{"camera": "A"}')
    assert audit(linear_logits, tmp_path, threat="blur").summary["images"] == len(IMAGES)


def test_predictions_serve_as_labels_once_they_are_asked_for(prgf, files, tmp_path):
    shutil.copytree(files.images, tmp_path / "images", ignore=shutil.ignore_patterns("labels"))
    flags = f"--model={files.target}", "--threat=blur", "--min_robust_accuracy=0", "--output_dir=a"
    refused = prgf("audit", *flags)
    assert (refused.status, "the gate will not be passed" in refused.err) == (3, True)
    assert prgf("audit", *flags, "--labels=predictions").status == 0
    one_class = "--labels=predictions", "--source_classes=3", "--overwrite"
    assert prgf("audit", *flags, *one_class).status == 0

    flags = f"--model={files.target}", "--method=square", "--fail_above=1", "--output_dir=b"
    assert prgf("attack", *flags).status == 3
    assert prgf("attack", *flags, "--labels=predictions").status == 0
    assert prgf("attack", *flags, "--labels=predictions", "--nochecks", "--overwrite").status == 3


def test_queries_alone_pass_only_the_black_box_gate(prgf, tmp_path):
    np.savez(tmp_path / "images.npz", images=IMAGES, labels=LABELS)
    flags = (
        *("--model=python:tests.gates.models:without_gradient", "--input_dir=images.npz"),
        *("--epsilons=1/255", "--max_queries=100", "--output_dir=out"),
    )
    outcome = prgf("audit", *flags, "--min_black_box_accuracy=0.3")
    assert (outcome.status, verdicts(tmp_path / "out")) == (0, {True})
    printed = [outcome.out, outcome.err, page_text(tmp_path / "out")]
    printed += [(tmp_path / "out" / name).read_text() for name in ("summary.md", "junit.xml")]
    assert "robust accuracy" not in " ".join(printed).lower()
    assert "black-box accuracy (95% interval)" in outcome.out

    (rung,) = read_json(tmp_path / "out" / "audit.json")["curve"]
    assert np.mean(RADII > 1 / 255) <= rung["black_box_accuracy"] < 1
    higher = f"--min_black_box_accuracy={rung['black_box_accuracy'] + 0.01}"
    assert prgf("audit", *flags, higher).status == 3
    outcome = prgf("audit", *flags, "--min_robust_accuracy=0")
    assert (outcome.status, "--min_black_box_accuracy" in outcome.err) == (3, True)


def test_the_black_box_gate_needs_its_own_attack_to_work_beside_a_white_box_one():
    def reasons(**options):
        found = audit(linear, IMAGES[:4], LABELS[:4], epsilons=1 / 255, **options)
        assert not found.reasons_to_block(0)
        return found.reasons_to_block(min_black_box_accuracy=0)

    assert not reasons(max_queries=200)
    assert "have not passed their control" in reasons(max_queries=1)[0]
    assert "--noblack_box" in reasons(black_box=False)[0]


def test_a_least_clean_accuracy():
    labels = np.where(np.arange(len(LABELS)) < 3, (LABELS + 1) % 5, LABELS)
    for threats in ({"threat": "blur"}, {"threats": "blur,jpeg"}):
        found = audit(linear_logits, IMAGES, labels, **threats)
        assert not found.reasons_to_block(min_clean_accuracy=0.75)
        (reason,) = found.reasons_to_block(min_clean_accuracy=0.76)
        assert "clean accuracy 0.75 is below 0.76" in reason
    with pytest.raises(InputError, match="without a threat or epsilon"):
        found.reasons_to_block(min_clean_accuracy="blur:0.5")


@pytest.mark.parametrize("order", [1, -1])
def test_a_gate_flag_that_is_given_twice_holds_twice(prgf, files, order):
    both = ["--min_robust_accuracy=brightness:1", "--min_robust_accuracy=jpeg:0"][::order]
    assert prgf("audit", *files.flags[::2], "--threats=brightness,jpeg", *both).status == 3
    both = ["--fail_above=0", "--fail_above=1"][::order]
    assert prgf("attack", *files.flags[::2], "--method=square", "--epsilon=2", *both).status == 3


def test_an_epsilon_of_a_gate_is_added_also_to_a_finished_folder(tmp_path):
    options = {"epsilons": 1 / 255, "max_queries": 30, "output_dir": tmp_path}
    audit(linear, IMAGES, LABELS, **options)
    kept = {path: path.read_bytes() for path in tmp_path.glob("*/*/*/results.jsonl")}
    exact = float(np.mean(RADII > 3 / 255))
    found = audit(linear, IMAGES, LABELS, **options, min_robust_accuracy={"3/255": exact})
    curve = {rung["epsilon"]: rung["robust_accuracy"] for rung in found.summary["curve"]}
    assert curve == {1 / 255: np.mean(RADII > 1 / 255), 3 / 255: exact}
    assert not found.reasons_to_block() and found.reasons_to_block({"3/255": exact + 0.01})
    assert kept == {path: path.read_bytes() for path in kept}


def test_an_epsilon_of_a_gate_is_added_in_a_profile(tmp_path):
    def ladders(gate):
        model = load_model(models.without_gradient)
        given = {"threats": "blur,contrast", "min_robust_accuracy": gate, "output_dir": tmp_path}
        found = audit(model, IMAGES, LABELS, **given)
        assert not found.reasons_to_block()
        return [each.summary["settings"]["epsilons"] for each in found.audits.values()]

    blur, contrast = ladders("0.75:0")  # on the ladder of blur, and so for blur alone
    assert 0.75 in blur and 0.75 not in contrast
    assert ladders("blur:3:0") == [[*blur, 3], contrast]
    assert ladders("0.1:0") == [[0.1, *blur], [0.1, *contrast]]


def test_an_epsilon_that_seems_meant_for_another_norm_passes_no_gate():
    options = {"norm": "l2", "black_box": False, "min_robust_accuracy": {"4/255": 0}}
    (reason,) = audit(linear, IMAGES[:3], LABELS[:3], **options).reasons_to_block()
    assert "epsilon_norm" in reason
