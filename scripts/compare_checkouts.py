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
GUIDED = f"{INPUTS} --surrogates=surrogate.keras"
COMMANDS = {
    "attack": f"attack {GUIDED} --method=prgf_ga --max_queries=300",
    "attack_targeted": f"attack {GUIDED} --method=prgf_plus --target_class=1 --max_queries=200",
    "attack_labels": f"attack {INPUTS} --method=rays --norm=linf --max_queries=100 --quantize",
    "audit": f"audit {GUIDED} --max_queries=100 --min_robust_accuracy=3/255:0.1",
    "audit_queries": f"audit {INPUTS} --threat=l2 --max_queries=100 --nowhite_box",
    "audit_labels": f"audit {INPUTS} --max_queries=100 --labels_only --number_images=4",
    "audit_patch": f"audit {INPUTS} --threat=patch --noblack_box --number_images=3",
    "audit_blur": f"audit {INPUTS} --threat=blur --source_classes=0,1,2",
    "profile": f"audit {INPUTS} --threats=linf,pixels,noise --max_queries=50 --number_images=4",
    "harden": f"harden {INPUTS} --epsilon=2/255 --epochs=1",
    "rank": f"rank {GUIDED} --methods=square,prgf_ga --seeds=1 --max_queries=100",
    "reproduce": f"reproduce {GUIDED} --table=3 --rows=rgf,prgf_ga --max_queries=120",
}
READING_COMMANDS = {
    "compare_attacks": "compare attack attack_targeted",
    "compare_audits": "compare audit audit_labels --json",
    "compare_profiles": "compare profile profile --max_loss=0.5",
    "report": "report audit audit_labels --output=both.html",
}
HELP = {f"help_{name}": f"{name} --helpfull" for name in ("attack", "audit", "harden", "rank")}
TEXT_SUFFIXES = "", ".txt", ".json", ".jsonl", ".md", ".xml", ".csv", ".tex", ".html"
# Some times are taken by other clocks. A saved Keras model holds a date, which changes its hash.
VARYING = re.compile(r'\d+s - \d+m?s/step|[0-9a-f]{64}|_[0-9a-f]{8}\b|"seconds": [\d.e-]+')
IGNORED_FILES = ".prgf-files", ".lock", ".answers", "run.json", "model.keras"


def write_inputs() -> None:
    """Writes two small networks, and images that are labelled as the first classifies them."""
    import keras
    import numpy as np
    from PIL import Image

    images = np.random.default_rng(0).integers(256, size=(24, 8, 8, 3), dtype=np.uint8)
    for seed, name in enumerate(("surrogate", "target")):
        keras.utils.set_random_seed(seed)
        layers = keras.layers
        hidden = [layers.Conv2D(8, 3, activation="relu"), layers.Flatten(), layers.Dense(4)]
        model = keras.Sequential([keras.Input((8, 8, 3)), *hidden])
        mean_logits = np.mean(model(images / 255), axis=0)
        model.layers[-1].bias.assign(-mean_logits)
        model.save(f"{name}.keras")
    labels = np.argmax(model(images / 255), axis=1)
    Path("images").mkdir()
    for index, image in enumerate(images):
        Image.fromarray(image).save(f"images/{index:02d}.png")
    Path("images/labels").write_text("".join(f"{i:02d}.png {y}\n" for i, y in enumerate(labels)))


def run_commands() -> None:
    """Runs every command in this process, and saves what each prints and its exit status."""
    from prgf_tf.cli.main import main

    time.perf_counter = lambda: 0.0  # so that every recorded time is the same
    writing = {name: f"{command} --output_dir={name}" for name, command in COMMANDS.items()}
    for name, command in (writing | READING_COMMANDS | HELP).items():
        with open(f"{name}.txt", "w") as file, contextlib.redirect_stdout(file):
            try:
                print("exit status", main(command.split()))
            except SystemExit as stop:
                print("exit status", stop.code)


def run_in(checkout: Path, folder: Path, inputs: Path) -> None:
    folder.mkdir()
    for entry in inputs.iterdir():
        (folder / entry.name).symlink_to(entry)
    run_step("--run_commands", folder, checkout)


def run_step(step: str, folder: Path, checkout: Path) -> None:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    with (folder.parent / f"{folder.name}.log").open("w") as log:
        command = [sys.executable, str(Path(__file__).resolve()), step]
        subprocess.run(command, cwd=folder, env=environment, stderr=log, check=True)


def comparable_lines(path: Path) -> list[str]:
    """Returns a text file's lines without times, or else one line with the file's hash."""
    content = path.read_bytes()
    if path.suffix == ".json":  # the order of the keys says nothing
        content = json.dumps(json.loads(content), indent=1, sort_keys=True).encode()
    if path.suffix in TEXT_SUFFIXES and not content.startswith(b"\x89PNG"):
        return [line[:400] for line in VARYING.sub("", content.decode()).splitlines()]
    return [hashlib.sha256(content).hexdigest()]


def files_in(folder: Path) -> dict[str, Path]:
    """Returns the files to compare, by their names without the hash that a cell's folder has."""
    files = (p for p in folder.rglob("*") if p.is_file() and p.name not in IGNORED_FILES)
    return {VARYING.sub("", str(path.relative_to(folder))): path for path in files}


def differences(before: Path, after: Path) -> list[str]:
    old, new = files_in(before), files_in(after)
    lines = [f"only one side has {name}" for name in sorted(old.keys() ^ new.keys())]
    for name in sorted(old.keys() & new.keys()):
        sides = comparable_lines(old[name]), comparable_lines(new[name])
        lines += difflib.unified_diff(*sides, str(old[name]), str(new[name]), lineterm="", n=0)
    return lines


def compare(before: Path, after: Path, folder: Path) -> int:
    if not (inputs := folder / "inputs").exists():
        inputs.mkdir(parents=True)
        run_step("--write_inputs", inputs, after)
    for name, checkout in (("before", before), ("after", after)):
        if not (folder / name).exists():
            run_in(checkout, folder / name, inputs)
    lines = differences(folder / "before", folder / "after")
    print("\n".join(lines) or "Nothing differs.")
    return 1 if lines else 0


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--write_inputs"]:
            write_inputs()
        case ["--run_commands"]:
            run_commands()
        case [before, after, folder]:
            sys.exit(compare(*(Path(each).resolve() for each in (before, after, folder))))
        case _:
            sys.exit(__doc__)
