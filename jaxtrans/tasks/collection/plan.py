"""Whether an input's outputs are up to date, and which of them may be replaced."""

import inspect
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jaxtrans
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.results.profile import Profile
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats import ledger
from jaxtrans.formats.atomic import check_free
from jaxtrans.formats.document import as_document, encode_document
from jaxtrans.formats.ledger import Record
from jaxtrans.formats.locks import locked


@dataclass(frozen=True)
class OutputPlan:
    """``stem`` is what the outputs' names start with or, if ``exact``, the one output's name."""

    stem: Path
    place: Path
    before: Record
    after: Record
    overwrite: bool
    exact: bool

    @classmethod
    def make(
        cls, command: str, source: Path, stem: Path, settings: str, overwrite: bool, exact: bool
    ) -> "OutputPlan":
        place, whole = ledger.place(stem, command), str(source.resolve())
        before = ledger.read(place)
        with naming(source):
            status = source.stat()
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        if (before.source, before.stamp) == (whole, stamp):
            digest = before.digest
        else:
            digest = ledger.digest(source) if source.is_file() else ""  # a pipe is read only once
        after = Record(whole, stamp, digest, settings)
        return cls(stem, place, _of_same_input(before, after), after, overwrite, exact)

    @property
    def current(self) -> bool:
        same = (self.before.digest, self.before.settings) == (
            self.after.digest,
            self.after.settings,
        )
        return (
            not self.overwrite
            and same
            and bool(self.after.digest)
            and self.before.complete(self.stem.parent)
        )

    def target(self, ending: str) -> Path:
        return self.stem if self.exact else self.stem.with_name(f"{self.stem.name}.{ending}")

    def replaceable(self, endings: Iterable[str]) -> list[Path]:
        """The outputs that may be replaced. Fails if one exists that may not."""
        allowed = []
        for path in map(self.target, endings):
            if str(path.resolve()) == self.after.source:
                raise JaxtransError(
                    f"{path}: the output would replace its own input; choose another -o"
                )
            if replacing := self.overwrite or self.before.owns(path):
                allowed.append(path)
            check_free(path, overwrite=replacing)
        return allowed

    def commit(self, files: Mapping[str, bytes | Path]) -> list[Path]:
        """Publish every output or none. Another run may have written here since the plan."""
        with locked(self.stem.parent) as held:
            before = _of_same_input(ledger.read(self.place), self.after)
            return replace(self, before=before)._publish(files, held)

    def _publish(self, files: Mapping[str, bytes | Path], held: bool) -> list[Path]:
        replacing = self.replaceable(files)
        named = {self.target(e): data for e, data in files.items()}
        outputs = {path.name: ledger.digest(data) for path, data in named.items()}
        old = {
            **self.before.outputs,
            **{path.name: ledger.digest(path) for path in replacing if path.is_file()},
        }
        stale = {name: digest for name, digest in old.items() if outputs.get(name) != digest}
        record = replace(self.after, outputs=outputs, stale=stale)
        ledger.commit(self.place, record, named, replacing, held)
        return list(named)


def _of_same_input(before: Record, after: Record) -> Record:
    """The stored record, or an empty one if another input made those outputs."""
    return before if before.source == after.source or before.digest == after.digest else Record()


def digest_settings(command: str, endings: Sequence[str], options: Mapping[str, Any]) -> str:
    """A digest of all that a result depends on besides its input. Files count by their content."""

    def content(value: Any) -> Any:
        if isinstance(value, Profile):
            arrays = [array.tobytes() for _, array in sorted(value.arrays.items())]
            return [value.model, *arrays, *([value.fields] if value.fields else [])]
        if isinstance(value, Transcription):
            return encode_document(_oldest_form(as_document(value)))
        if hasattr(value, "fingerprint"):  # a Model
            return [value.name, value.fingerprint()]
        if isinstance(value, Path | bytes):
            return ledger.digest(value)
        return value.tolist() if hasattr(value, "tolist") else repr(value)

    known = inspect.signature(getattr(jaxtrans, command)).parameters
    if unknown := options.keys() - known.keys():
        raise JaxtransError(f"{command} has no option {min(unknown)}")
    texts = {name: json.dumps(value, default=content) for name, value in options.items()}
    changed = {
        name: text
        for name, text in texts.items()
        if text != json.dumps(known[name].default, default=content)
    }
    return ledger.digest(
        json.dumps([jaxtrans.__version__, sorted(endings), changed], sort_keys=True).encode()
    )


def _oldest_form(document: dict[str, Any]) -> dict[str, Any]:
    """As version 1 of the JSON format had it, but for newer fields that are in use.

    Stored digests were made from that form, and must still match.
    """

    def without(record: dict[str, Any], *newer: str) -> dict[str, Any]:
        return {name: value for name, value in record.items() if name not in newer or value}

    def notes(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [without(record, "cents", "release_s") for record in records]

    return without(document, "pedal", "key", "start_s", "tempo_map") | {
        "version": 1,
        "notes": notes(document["notes"]),
        "samples": [notes(draw) for draw in document["samples"]],
    }
