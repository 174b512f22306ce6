"""The folder of a result: what lies where, and which of it is current."""

import contextlib
import json
import re
import zlib
from dataclasses import dataclass
from typing import Any

from fbdist.errors import InputError, RunError
from fbdist.files.local import PARTIAL
from fbdist.files.location import Location, is_stray
from fbdist.files.overlap import side_by_side
from fbdist.geometry.grid import Grid
from fbdist.storage.claim import Claim, Holder, holders
from fbdist.storage.contents import Contents, Stored, checksum, inside, listed
from fbdist.storage.layer import SUFFIX, Encoding, Layer
from fbdist.storage.note import Note
from fbdist.storage.ownership import RECORD, owned
from fbdist.storage.record import Record, still_valid
from fbdist.storage.version import FORMAT_VERSION, check_version

_FORMAT = "fbdist result"
REPORT, REPORT_FIGURES = "report.html", "figures/report"
#: A larger file is taken for the one that was written if its size is the same.
_CHECKED_BYTES = 2**28


@dataclass(frozen=True)
class ResultFolder:
    location: Location

    def __truediv__(self, name: str) -> Location:
        return self.location / name

    def layer(self, name: str, grid: Grid, encoding: Encoding) -> Layer:
        return Layer(self / f"{name}{SUFFIX}", grid, encoding)

    def note(self, name: str) -> Note:
        return Note(self / f"record/notes/{name}.json")

    @property
    def pending(self) -> "ResultFolder":
        """Where a changed job's first stages wait, until it is known that none of them refuses it."""
        return ResultFolder(self.location / "record/pending")

    @property
    def earlier(self) -> "ResultFolder":
        """Where work is set aside while a stage builds on it."""
        return ResultFolder(self.location / "record/earlier")

    def delete(self) -> None:
        """One of those two. Records go first, so that none outlasts what it describes."""
        for name in self.records():
            self.record_location(name).delete()
        self.location.delete()

    def relative(self, location: Location) -> str:
        return location.url.removeprefix(self.location.url + "/")

    def read_summary(self) -> dict[str, Any] | None:
        """The content of `run.json`, or None if this is not a result."""
        try:
            summary = (self / "run.json").read_json()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None
        if not isinstance(summary, dict) or summary.get("format") != _FORMAT:
            return None
        check_version(self.location, summary["format_version"])
        return summary

    def summary(self) -> dict[str, Any]:
        """The content of `run.json`, for a command that needs a result."""
        summary = self.read_summary()
        if summary is None:
            raise InputError(f"{self.location}: is not an fbdist result. Give the output folder of a run.")
        return summary

    def write_summary(self, summary: dict[str, Any]) -> None:
        (self / "run.json").write_json({"format": _FORMAT, "format_version": FORMAT_VERSION} | summary)

    def check_usable(self) -> None:
        """Refuse a location that holds anything but a result."""
        self.location.check_writable()
        entry = self.location.stat()
        if entry and not entry.is_dir:
            raise InputError(f"{self.location}: is a file. Give a new or empty folder as the output.")
        names = [entry.name for entry in self.location.entries() if not is_stray(entry.name)]
        if names == ["record"] and all(entry.name == "claims" for entry in (self / "record").entries()):
            return  # a run has got as far as claiming it
        if names and self.read_summary() is None:
            raise InputError(
                f"{self.location}: holds {names[0]} and is not an fbdist result, so it is left alone. "
                "Give a new or empty folder as the output."
            )

    def claim(self) -> Claim:
        return Claim(self / "record/claims", self.location)

    def holder(self) -> Holder | None:
        """The run that is using the result, if any."""
        return next(filter(Holder.seems_alive, holders(self / "record/claims")), None)

    def clear_litter(self) -> None:
        """Delete the half-written files of killed runs. An object store has none."""
        folders = ("", "record/", "record/contents/", "exports/", "tables/", "figures/")
        for folder in folders if self.location.is_local else ():
            for entry in (self / folder).entries():
                if entry.name.startswith(".") and entry.name.endswith(PARTIAL):
                    (self / (folder + entry.name)).delete()

    def contents(self, name: str) -> Contents | None:
        """What a stage had stored when it finished."""
        location = self / f"record/contents/{name}.json"
        try:
            return {path: Stored(*stored) for path, stored in location.read_json().items()}
        except FileNotFoundError:
            return None
        except (ValueError, TypeError, AttributeError):
            raise RunError(f"{location}: is damaged. Delete it, and run again.") from None

    def save_contents(self, name: str, contents: Contents) -> None:
        (self / f"record/contents/{name}.json").write_bytes(json.dumps(contents).encode())

    def record_location(self, name: str) -> Location:
        return self / f"record/{name}.json"

    def records(self) -> dict[str, Record]:
        entries = (self / "record").entries()
        names = [
            e.name.removesuffix(".json") for e in entries if e.name.endswith(".json") and not is_stray(e.name)
        ]
        found = zip(names, side_by_side(self.record, names), strict=True)
        return {name: record for name, record in found if record}

    def record(self, name: str) -> Record | None:
        location = self.record_location(name)
        try:
            record = Record.from_json(location.read_json())
        except FileNotFoundError:  # a run is discarding it
            return None
        except (ValueError, KeyError, TypeError, zlib.error) as error:
            raise RunError(f"{location}: is damaged ({error}). Delete it, and run again.") from None
        if any(
            part in ("", ".", "..") for path in record.outputs + record.damaged for part in path.split("/")
        ):
            raise RunError(f"{location}: names a file outside the result. Delete it, and run again.")
        return record

    def save(self, record: Record) -> None:
        self.record_location(record.name).write_json(record.to_json())

    def discard(self, records: list[Record]) -> None:
        """Delete stages and their outputs. All are disowned first, so a crash leaves none looking current."""
        for record in records:
            self.save(
                Record(record.name, "", {}, record.outputs, damaged=record.damaged, foreign=record.foreign)
            )
        for record in sorted(
            records, key=lambda record: ".zarr/" not in " ".join(record.outputs)
        ):  # inner first
            self.delete_outputs(record)
            self.record_location(record.name).delete()
            self.forget_contents(record.name)

    def delete_outputs(self, record: Record) -> None:
        """Only what the stage wrote."""
        written = self.contents(record.name)
        ordered = sorted(written or ())

        def delete(output: str) -> None:
            ours = None if written is None else [output] * (output in written) + [*inside(output, ordered)]
            if not self._differs(record, output, written):
                (self / output).delete(owned(output, ours, record.foreign))

        side_by_side(delete, record.outputs)

    def forget_contents(self, name: str) -> None:
        (self / f"record/contents/{name}.json").delete()

    def was_replaced(self, record: Record, path: str) -> bool:
        """Whether somebody has put a file of their own in the place of one that a stage wrote."""
        return self._differs(record, path, self.contents(record.name))

    def _differs(self, record: Record, path: str, written: Contents | None) -> bool:
        if written is None or path.startswith(RECORD) or ".zarr" in path or path in record.damaged:
            return False
        if (entry := (self / path).stat()) is None or entry.is_dir:
            return False
        if path not in written or entry.size != written[path].size:
            return True
        return entry.size <= _CHECKED_BYTES and written[path].checksum not in (None, checksum(self / path))

    def foreign_files(self, record: Record, others: list[str]) -> list[str]:
        """What lies under a stage's outputs before it has written anything."""
        return list(listed(self.location, [p for p in record.outputs if not p.startswith(RECORD)], others))

    def withdraw_report(self) -> None:
        """Delete the report, and the figures that it names."""
        with contextlib.suppress(FileNotFoundError):
            names = re.findall(rf">({REPORT_FIGURES}/[^<>/]+)<".encode(), (self / REPORT).read_bytes())
            side_by_side(Location.delete, [self / name.decode() for name in set(names)])
            (self / REPORT).delete()

    def finished(self, dropped: bool = True) -> list[str]:
        """The outputs of the stages that are complete and not out of date, as relative paths.

        With `dropped`, also those of stages that the last job did not ask for.
        """
        planned = (self.read_summary() or {}).get("planned", {})
        valid = still_valid(self.records(), planned).values()
        return [path for r in valid if r.complete and (dropped or r.name in planned) for path in r.outputs]


@dataclass(frozen=True, eq=False)
class PendingFolder(ResultFolder):
    """A result's pending folder, through which the stages that are `kept` in the result are seen too."""

    result: ResultFolder
    kept: dict[str, Record]

    def __truediv__(self, name: str) -> Location:
        is_kept = any(name in record.outputs for record in self.kept.values())
        return (self.result.location if is_kept else self.location) / name

    def relative(self, location: Location) -> str:
        return super().relative(location) if self.location.holds(location) else self.result.relative(location)

    def records(self) -> dict[str, Record]:
        return super().records() | self.kept
