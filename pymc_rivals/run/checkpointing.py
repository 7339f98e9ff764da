"""Keep a run's tapes in a checkpoint, and take them up again.

The allocation is not stored. It follows from the tapes, and is worked out again on resuming.
"""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..error.bins import Bins
from ..storage import manifest
from ..storage.checkpoint import Checkpoint, Segment
from ..storage.codec import encode
from . import description, recognition
from .options import Options
from .tape import Tape

_SETTINGS = ("pilot", "thin", "stride", "target_accept", "warmup_seconds", "restarts")
logger = logging.getLogger("pymc_rivals")


class Checkpointer:
    def __init__(
        self, path: Path, options: Options, tapes: Mapping[int, Tape], entropy: int
    ) -> None:
        self.folder, self.tapes, self._rivals = Checkpoint(path, entropy), tapes, options.rivals
        self.bins: dict[int, Mapping[str, Bins]] = {}
        """Those that are fixed for good."""
        self._description = description.describe(options)
        # Taken now, before any sampling can leave its traces in the user's objects.
        self._contents = [
            "" if isinstance(r.source, Exception) else r.source.content() for r in self._rivals
        ]
        self._saved: dict[int, int] = {}
        self._saved_bins: set[int] = set()

    @contextmanager
    def opened(self) -> Iterator[None]:
        with self.folder.opened(self._description) as stored:
            if changes := description.differences(stored, self._description):
                raise self._other_run(changes)
            yield

    def load(self, segments: list[Segment]) -> None:
        """Play the segments onto the tapes of the targets that were prepared, and let them go."""
        while segments:
            segment = segments.pop(0)
            self._refuse_other_targets(segment)
            for target, record in segment["records"].items():
                self._play(self.tapes[target], record)
            for target, variables in segment["bins"].items():
                self.bins[target] = {name: Bins(*spec) for name, spec in variables.items()}
            self._note_saved(segment)
            self.folder.known += 1

    def check_state(self, target: int, state: Any) -> None:
        try:
            encode(state, [])
        except TypeError as error:
            raise TypeError(
                f"checkpoint= must store the state of target {self._rivals[target].key!r}. "
                f"{error}: make it of arrays, numbers and strings, in tuples, lists and dicts."
            ) from None

    def flush(self, wait: bool) -> None:
        """Tapes replace their arrays and never change them, so a thread can write these out."""
        self.folder.wait()
        records = {
            target: self._record(target, tape)
            for target, tape in sorted(self.tapes.items())
            if tape.length > self._saved.get(target, 0)
        }
        bins = {
            target: {name: (b.grid, b.edges) for name, b in self.bins[target].items()}
            for target in sorted(self.bins.keys() - self._saved_bins)
        }
        if records or bins:
            self.folder.write({"records": records, "bins": bins}, then=self._note_saved)
        if wait:
            self.folder.wait()

    def _note_saved(self, segment: Segment) -> None:
        self._saved |= {target: record["stop"] for target, record in segment["records"].items()}
        self._saved_bins.update(segment["bins"])

    def _record(self, target: int, tape: Tape) -> dict[str, Any]:
        start = self._saved.get(target, 0)
        record = {
            "start": start,
            "stop": tape.length,
            "draws": {slot: x[:, start // tape.stride :] for slot, x in tape.draws.items()},
            "divergent": tape.divergent[tape.divergent >= start],
            "states": tape.states,
            "seconds": tape.seconds,
        }
        if not start:
            record |= recognition.marks(tape.sampler, self._contents[target], tape.states)
            record["settings"] = {name: getattr(tape, name) for name in _SETTINGS}
        return record

    def _play(self, tape: Tape, record: dict[str, Any]) -> None:
        if not tape.length:
            vars(tape).update(record["settings"])
        if record["stop"] > tape.length:
            known = tape.length // tape.stride - record["start"] // tape.stride
            draws = {slot: x[:, known:] for slot, x in record["draws"].items()}
            divergent = record["divergent"][record["divergent"] >= tape.length]
            tape.append(draws, divergent, record["states"], record["stop"])
            tape.seconds = record["seconds"]

    def _refuse_other_targets(self, segment: Segment) -> None:
        upgraded = manifest.upgraded(segment.get("libraries", {}))
        first = {t: record for t, record in segment["records"].items() if "fingerprint" in record}
        changed = [
            f"the model or data of target {self._rivals[t].key!r}"
            for t, record in first.items()
            if t not in self.tapes
            or not recognition.matches(record, self.tapes[t].sampler, self._contents[t], upgraded)
        ]
        if changed:
            raise self._other_run(changed[:5])
        if any(r.get("content", self._contents[t]) != self._contents[t] for t, r in first.items()):
            logger.warning(
                "Some targets of %s are built in another way under the new %s. They were "
                "recognised by their data and densities.",
                self.folder.path,
                ", ".join(upgraded),
            )

    def _other_run(self, changes: list[str]) -> ValueError:
        return ValueError(
            f"The checkpoint {self.folder.path} belongs to another run. This call differs in "
            f"{'; '.join(changes)}. Repeat the first call, or choose a new folder for checkpoint=."
        )
