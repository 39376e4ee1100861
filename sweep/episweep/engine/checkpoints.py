"""The finished chunks of a result that is not yet whole.

They lie in `<result>.chunks/<digest>/`, where the digest is of the sweep and of this version. A chunk's
file is named for its runs. It holds the job's arrays, one after another, and then a CRC-32 that covers its
name and the digest too. Files only ever appear by being renamed, and any two with one name are as good as
each other, so processes can share the folder without a lock.
"""

import hashlib
import json
import re
import shutil
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from episweep.engine.identity import as_json, difference, identity
from episweep.engine.job import Arrays, Job
from episweep.engine.storage import remove_abandoned, replacing
from episweep.errors import InputError
from episweep.version import __version__

_MANIFEST = "sweep.json"


class Checkpoints:
    def __init__(self, result: Path, job: Job) -> None:
        self._job, self._manifest = job, as_json(identity(job.plan) | {"episweep_version": __version__})
        digest = hashlib.sha256(self._manifest.encode()).hexdigest()[:16]
        self.folder = result.with_name(f"{result.name}.chunks") / digest

    def check(self, remedy: str) -> None:
        """Refuse to start beside the unfinished work of another sweep."""
        for _, differs in self._others():
            if differs:
                raise InputError(
                    f"{self.folder.parent} holds chunks of a different study ({differs})", remedy
                )

    def open(self, overwrite: bool, remedy: str) -> None:
        """The chunks of another version are no error, but are not used."""
        if not overwrite:
            self.check(remedy)
        for folder, differs in self._others():
            if overwrite or not differs:
                shutil.rmtree(folder, ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        remove_abandoned(self.folder)
        with replacing(self.folder / _MANIFEST) as scratch:
            scratch.write_text(self._manifest, "utf-8")

    def spans(self) -> list[range]:
        """Of the chunks that are there, whether sound or not."""
        names = (re.fullmatch(r"(\d+)-(\d+)\.chunk", file.name) for file in self.folder.glob("*.chunk"))
        spans = (range(int(name[1]), int(name[2])) for name in names if name)
        return [span for span in spans if span and span.stop <= self._job.plan.design.runs]

    def write(self, span: range, arrays: Arrays) -> None:
        # Not flushed: what a crash of the machine spoils, the checksum finds.
        with replacing(self._path(span), flush=False) as scratch, scratch.open("wb") as file:
            for values in arrays.values():
                file.write(values.data)
            file.write(self._checksum(span, arrays))

    def read(self, span: range) -> Arrays | None:
        """None if the chunk is gone or damaged. A damaged one is removed."""
        path = self._path(span)
        with suppress(OSError), path.open("rb") as file:
            if path.stat().st_size == len(span) * self._job.bytes_per_run + 4:
                arrays = self._job.allocate(len(span))
                for values in arrays.values():
                    file.readinto(values.data)
                if file.read() == self._checksum(span, arrays):
                    return arrays
        path.unlink(missing_ok=True)
        return None

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):  # Another sweep may be using it.
            self.folder.parent.rmdir()

    def _others(self) -> Iterator[tuple[Path, str]]:
        """The other folders, and how their sweeps differ from this one."""
        for manifest in sorted(self.folder.parent.glob(f"*/{_MANIFEST}")):
            if manifest.parent != self.folder:
                try:
                    yield (
                        manifest.parent,
                        difference(dict(json.loads(manifest.read_bytes())), identity(self._job.plan)),
                    )
                except FileNotFoundError:
                    continue
                except (ValueError, TypeError):
                    yield manifest.parent, f"its {_MANIFEST} is damaged"

    def _path(self, span: range) -> Path:
        return self.folder / f"{span.start}-{span.stop}.chunk"

    def _checksum(self, span: range, arrays: Arrays) -> bytes:
        checksum = zlib.crc32(f"{self.folder.name} {span.start} {span.stop}".encode())
        for values in arrays.values():
            checksum = zlib.crc32(values.data, checksum)
        return checksum.to_bytes(4, "little")
