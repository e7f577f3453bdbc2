"""An audit's output folder. Each of its stages has an ordinary output folder within it."""

import json
from pathlib import Path
from typing import Any

from prgf_tf.auditing.options import TRACKS
from prgf_tf.auditing.outcome import IMAGES, SUMMARY, Audit
from prgf_tf.auditing.report import most_fragile, render_audits
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.framing import Framing
from prgf_tf.data.pixels import encode_png
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.engine.continuation import DifferentRun
from prgf_tf.errors import InputError
from prgf_tf.results.earlier_run import EarlierRun
from prgf_tf.results.files import json_text, write_atomically, writing_to
from prgf_tf.results.folder import adopt_report
from prgf_tf.results.ownership import Ledger
from prgf_tf.results.recognition import files_of_run
from prgf_tf.results.saved_run import FORMAT_VERSION, REPORT, original_name, read_json
from prgf_tf.settings import Shape


class AuditFolder:
    """Make it, call `save_totals` at will and `finish` once, all within `locked`."""

    def __init__(
        self, path: Path, dataset: Dataset, identity: dict[str, Any], overwrite: bool
    ) -> None:
        self.path, self._dataset = path, dataset
        self._identity = json.loads(json.dumps(identity))
        self.earlier_totals: dict[str, Any] = {"total_queries": 0, "seconds": 0.0}
        self.control: dict[str, Any] | None = None  # saved with the totals
        self._protect_inputs()
        with writing_to(path):
            self._ledger = Ledger(path, files_of_run)
            adopt_report(self._ledger)
            self._ledger.refuse_foreign([RUN_MARKER, SUMMARY, IMAGES, REPORT])
            if overwrite:
                self._clear()
            elif (path / RUN_MARKER).exists():
                self._go_on(EarlierRun.read(path))
            self._ledger.reserve(RUN_MARKER)
        self.save_totals(self.earlier_totals)

    def save_totals(self, totals: dict[str, Any]) -> None:
        manifest = {"format_version": FORMAT_VERSION, "identity": self._identity, **totals}
        manifest["control"] = self.control
        with writing_to(self.path):
            write_atomically(self.path / RUN_MARKER, json_text(manifest))

    def finish(self, audit: Audit, shape: Shape, framing: Framing) -> None:
        shown = {result.image for result in most_fragile(audit)}
        others = {result.image for result in audit.results} - shown
        with writing_to(self.path):
            for sample in self._dataset.samples(shape, framing, skip=others):
                if sample.pixels is not None:
                    self._ledger.write(original_name(sample.name), encode_png(sample.pixels))
            lines = (json.dumps(result.as_record()) + "\n" for result in audit.results)
            self._ledger.write(IMAGES, "".join(lines))
            self._ledger.write(REPORT, render_audits([audit]))
            self._ledger.write(SUMMARY, json_text(audit.summary))

    def _go_on(self, earlier: EarlierRun) -> None:
        """The models and images are compared by the first stage, before anything changes."""
        for key, value in self._identity.items():
            if (old := earlier.identity.get(key)) != value:
                raise DifferentRun(self.path, f"{key} was {old} and is now {value}")
        self.earlier_totals = earlier.totals
        self.control = read_json(self.path / RUN_MARKER).get("control")

    def _clear(self) -> None:
        self._ledger.remove([SUMMARY])  # it vouches for the rest
        markers = [m for track in TRACKS for m in self.path.glob(f"{track}/*/*/{RUN_MARKER}")]
        for ledger in [*(Ledger(marker.parent, files_of_run) for marker in markers), self._ledger]:
            adopt_report(ledger)
            ledger.remove(sorted(ledger.names(), key=lambda name: name == RUN_MARKER))

    def _protect_inputs(self) -> None:
        here = self.path.resolve()
        ours = set(Ledger(self.path, files_of_run).names())
        inside = (
            f.relative_to(here) for f in map(Path.resolve, self._dataset.files) if here in f.parents
        )
        if here == Path(self._dataset.origin).resolve() or any(
            file.parts[0] in TRACKS or file.as_posix() in ours for file in inside
        ):
            raise InputError(
                f"--output_dir: results in {self.path} would overwrite or mix with the input "
                "images; choose another folder"
            )
