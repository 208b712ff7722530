"""Replaces the results in a folder, and nothing else there.

New files are written in full to a staging folder. A journal then marks them complete, and they are
renamed into place. A failure before the journal leaves the earlier results; a kill after it is
finished by the next save or load.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vmpdsl.errors import Error

SUMMARY, ARCHIVE, REPORT = "summary.json", "fit.npz", "report.html"
_STAGING, _JOURNAL, _DRAFT = ".vmpdsl-staging", "journal.json", "journal.part"
_OURS = re.compile(
    r"(mean|effects|fitted|(scores|eigenfunctions)(_\w+)?)\.(csv|parquet)|summary\.json|fit\.npz|report\.html"
)


def check_folder(folder: Path) -> None:
    """Refuses, before any work is done, a folder that could not be written."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise Error(f"{existing}: this is a file, so the results cannot go in '{folder}'. Name a folder.")
    if not os.access(existing, os.W_OK):
        raise Error(f"{existing}: there is no permission to write here. Name another folder.")


def earlier_files(folder: Path) -> set[str]:
    """Those that an earlier fit or prediction says it wrote here."""
    try:
        return {name for name in json.loads((folder / SUMMARY).read_bytes())["files"] if _OURS.fullmatch(name)}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def replace_results(folder: Path, write: Callable[[Path], None]) -> None:
    """`write` fills the staging folder that it is given."""
    check_folder(folder)
    staging, is_new = folder / _STAGING, not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _alone(folder):
            recover(folder)
            shutil.rmtree(staging, ignore_errors=True)
            try:
                _stage(folder, write)
            except BaseException:
                shutil.rmtree(staging, ignore_errors=True)
                with suppress(OSError):
                    if is_new:
                        folder.rmdir()
                raise
            with _undisturbed():
                os.replace(staging / _DRAFT, staging / _JOURNAL)
                recover(folder)
    except OSError as error:
        raise Error(
            f"{folder}: the results cannot be written: {error.strerror or error}. Any earlier results are whole. Free"
            " some space, or name another folder."
        ) from None


def _stage(folder: Path, write: Callable[[Path], None]) -> None:
    """Writes the new files, and a draft of the journal: their names, and those of the files that go."""
    new, draft, earlier = folder / _STAGING / "new", folder / _STAGING / _DRAFT, earlier_files(folder)
    new.mkdir(parents=True)
    write(new)
    names = sorted(os.listdir(new), key=lambda name: name == SUMMARY)
    for name in names:
        if (folder / name).is_dir() and name not in earlier:
            raise Error(
                f"{folder / name}: this is a folder of yours, and a result has its name. Move it, or name another"
                " place."
            )
    draft.write_text(json.dumps([names, sorted(earlier - set(names))]))
    _sync(*(new / name for name in names), draft)


def recover(folder: Path) -> None:
    """Finishes a replacement that has its journal."""
    staging = folder / _STAGING
    try:
        names, stale = json.loads((staging / _JOURNAL).read_bytes())
    except (OSError, ValueError):
        return
    for name in filter(_OURS.fullmatch, [*stale, *names]):
        new, old = staging / "new" / name, folder / name
        if os.path.lexists(old) and (name in stale or new.is_dir()):
            os.replace(old, staging / name)
        if new.exists():
            os.replace(new, old)
    (staging / _JOURNAL).unlink()
    shutil.rmtree(staging, ignore_errors=True)


def _sync(*paths: Path) -> None:
    for path in filter(Path.is_file, paths):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


@contextmanager
def _alone(folder: Path) -> Iterator[None]:
    """Two saves to one folder take turns, where the system has locks."""
    if os.name != "posix":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Holds back Ctrl-C and a polite kill until the renames are done."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        if caught:
            signal.raise_signal(caught[0])
