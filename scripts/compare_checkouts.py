"""Runs the same commands in two checkouts, and prints where their output differs.

Use it to show that a change to the code changes no result:

    git worktree add ../before HEAD
    python scripts/compare_checkouts.py ../before . /tmp/comparison

Each checkout writes to a folder of its own within the third argument. One that is there already is
used again, so remove the folder of the checkout that has changed. The exit status is 1 if anything
differs.
"""

import contextlib
import difflib
import hashlib
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

INPUTS = "--model=target.keras --input_dir=images"
WITH_PRIOR = f"{INPUTS} --surrogates=surrogate.keras"

# Each of these writes an output folder, which gets the command's name.
WRITING_COMMANDS = {
    "attack": f"attack {WITH_PRIOR} --method=prgf_ga --max_queries=300",
    "attack_targeted": f"attack {WITH_PRIOR} --method=prgf_plus --target_class=1 --max_queries=200",
    "attack_labels": f"attack {INPUTS} --method=rays --norm=linf --max_queries=100 --quantize",
    "audit": f"audit {WITH_PRIOR} --max_queries=100 --min_robust_accuracy=3/255:0.1",
    "audit_queries": f"audit {INPUTS} --threat=l2 --max_queries=100 --nowhite_box",
    "audit_labels": f"audit {INPUTS} --max_queries=100 --labels_only --number_images=4",
    "audit_patch": f"audit {INPUTS} --threat=patch --noblack_box --number_images=3",
    "audit_blur": f"audit {INPUTS} --threat=blur --source_classes=0,1,2",
    "profile": f"audit {INPUTS} --threats=linf,pixels,noise --max_queries=50 --number_images=4",
    "harden": f"harden {INPUTS} --epsilon=2/255 --epochs=1",
    "rank": f"rank {WITH_PRIOR} --methods=square,prgf_ga --seeds=1 --max_queries=100",
    "reproduce": f"reproduce {WITH_PRIOR} --table=3 --rows=rgf,prgf_ga --max_queries=120",
}
# These read those folders.
READING_COMMANDS = {
    "compare_attacks": "compare attack attack_targeted",
    "compare_audits": "compare audit audit_labels --json",
    "compare_profiles": "compare profile profile --max_loss=0.5",
    "report": "report audit audit_labels --output=both.html",
}
HELP_COMMANDS = {
    f"help_{name}": f"{name} --helpfull" for name in ("attack", "audit", "harden", "rank")
}

# The inputs are tiny, so that all commands together run quickly.
IMAGE_SHAPE = (8, 8, 3)
NUMBER_IMAGES = 24
CLASSES = 4

# Files with these suffixes are compared line by line, and all others by their hash.
TEXT_SUFFIXES = ("", ".txt", ".json", ".jsonl", ".md", ".xml", ".csv", ".tex", ".html")
IGNORED_FILES = (".prgf-files", ".lock", ".answers", "run.json", "model.keras")
LONGEST_LINE = 400  # the rest of a line is not compared, which keeps the differences readable

# This matches text that differs between two runs of the same code.
VARYING_TEXT = re.compile(
    r"\d+s - \d+m?s/step"  # Keras takes its times by a clock that `run_commands` does not stop.
    r"|[0-9a-f]{64}"  # A saved Keras model holds a date, which changes its hash.
    r"|_[0-9a-f]{8}\b"  # The folder of a table's cell has a short hash in its name.
    r'|"seconds": [\d.e-]+'  # Some of our own times are taken by other clocks too.
)


def compare(before: Path, after: Path, folder: Path) -> int:
    """Runs whatever `folder` lacks, prints the differences, and returns the exit status."""
    inputs = folder / "inputs"
    if not inputs.exists():
        inputs.mkdir(parents=True)
        run_step("--write_inputs", inputs, after)
    for name, checkout in (("before", before), ("after", after)):
        if not (folder / name).exists():
            run_checkout(checkout, folder / name, inputs)

    lines = differences(folder / "before", folder / "after")
    if not lines:
        print("Nothing differs.")
        return 0
    print("\n".join(lines))
    return 1


def run_checkout(checkout: Path, folder: Path, inputs: Path) -> None:
    """Runs all commands in a new folder, which gets links to the inputs."""
    folder.mkdir()
    for entry in inputs.iterdir():
        (folder / entry.name).symlink_to(entry)
    run_step("--run_commands", folder, checkout)


def run_step(step: str, folder: Path, checkout: Path) -> None:
    """Runs this script again with the flag `step`, in `folder` and with the checkout's package.

    What it prints to stderr goes to a log beside the folder.
    """
    command = [sys.executable, str(Path(__file__).resolve()), step]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    with (folder.parent / f"{folder.name}.log").open("w") as log:
        subprocess.run(command, cwd=folder, env=environment, stderr=log, check=True)


# These two steps run in processes of their own, and write to the working directory.


def write_inputs() -> None:
    """Writes a surrogate, a target, and images that are labelled as the target classifies them."""
    import keras
    import numpy as np
    from PIL import Image

    shape = (NUMBER_IMAGES, *IMAGE_SHAPE)
    images = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)

    def write_model(name: str, seed: int) -> keras.Model:
        keras.utils.set_random_seed(seed)
        convolution = keras.layers.Conv2D(8, 3, activation="relu")
        head = keras.layers.Dense(CLASSES)
        model = keras.Sequential(
            [keras.Input(IMAGE_SHAPE), convolution, keras.layers.Flatten(), head]
        )
        # With centred logits, the images are spread over the classes.
        head.bias.assign(-np.mean(model(images / 255), axis=0))
        model.save(f"{name}.keras")
        return model

    write_model("surrogate", seed=0)
    target = write_model("target", seed=1)
    labels = np.argmax(target(images / 255), axis=1)

    folder = Path("images")
    folder.mkdir()
    label_lines = []
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        name = f"{index:02d}.png"
        Image.fromarray(image).save(folder / name)
        label_lines.append(f"{name} {label}\n")
    (folder / "labels").write_text("".join(label_lines))


def run_commands() -> None:
    """Runs every command in this process, and saves what each prints and its exit status."""
    from prgf_tf.cli.main import main

    time.perf_counter = lambda: 0.0  # This stops the clock, so that all recorded times are equal.
    writing_commands = {
        name: f"{command} --output_dir={name}" for name, command in WRITING_COMMANDS.items()
    }
    for name, command in (writing_commands | READING_COMMANDS | HELP_COMMANDS).items():
        with open(f"{name}.txt", "w") as file, contextlib.redirect_stdout(file):
            try:
                print("exit status", main(command.split()))
            except SystemExit as stop:
                print("exit status", stop.code)


# Comparing the outputs


def differences(before: Path, after: Path) -> list[str]:
    """Returns a line for each file that only one folder has, and a diff of all other files."""
    old_files = comparable_files(before)
    new_files = comparable_files(after)
    lines = [f"only one side has {name}" for name in sorted(old_files.keys() ^ new_files.keys())]
    for name in sorted(old_files.keys() & new_files.keys()):
        old = old_files[name]
        new = new_files[name]
        lines += difflib.unified_diff(
            comparable_lines(old), comparable_lines(new), str(old), str(new), lineterm="", n=0
        )
    return lines


def comparable_files(folder: Path) -> dict[str, Path]:
    """Returns the files to compare, by their paths within the folder without any varying text."""
    files = {}
    for path in folder.rglob("*"):
        if path.is_file() and path.name not in IGNORED_FILES:
            name = VARYING_TEXT.sub("", str(path.relative_to(folder)))
            files[name] = path
    return files


def comparable_lines(path: Path) -> list[str]:
    """Returns a text file's lines without any varying text, or else one line with its hash."""
    content = path.read_bytes()
    if path.suffix == ".json":  # The order of the keys means nothing.
        content = json.dumps(json.loads(content), indent=1, sort_keys=True).encode()
    is_text = path.suffix in TEXT_SUFFIXES and not content.startswith(b"\x89PNG")
    if not is_text:
        return [hashlib.sha256(content).hexdigest()]
    text = VARYING_TEXT.sub("", content.decode())
    return [line[:LONGEST_LINE] for line in text.splitlines()]


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--write_inputs"]:
            write_inputs()
        case ["--run_commands"]:
            run_commands()
        case [before, after, folder]:
            sys.exit(compare(Path(before).resolve(), Path(after).resolve(), Path(folder).resolve()))
        case _:
            sys.exit(__doc__)
