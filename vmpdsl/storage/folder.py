"""Replaces the results in a folder, all of them or none, and nothing else there.

New files are written in full to a staging folder. A journal then marks them complete, and they are renamed into
place. A failure before the journal leaves the earlier results, and a rename that is refused puts them back. For as
long as the journal is there, the replacement can be finished, which the next save or load does after a kill.
"""

from __future__ import annotations

import json
import os
import shutil
import signal
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vmpdsl.errors import Error
from vmpdsl.storage.ownership import RESULT, SUMMARY, Destination, earlier_files

_STAGING, _JOURNAL, _DRAFT = ".vmpdsl-staging", "journal.json", "journal.part"
_NEW, _OLD = "new", "old"  # in the staging folder: the files that are to come in, and those that have gone out
_CLOSE_IT = "Close any program that has it open"


def check_ahead(destination: Destination, names: Collection[str]) -> None:
    """Refuses, before any work is done, a folder in which these files could not be written."""
    _check_writable(folder := destination.folder)
    if os.path.exists(folder):
        with _writing(folder), at_rest(folder):
            destination.check(names)


def _check_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise Error(f"{existing}: this is a file, so the results cannot go in '{folder}'. Name a folder.")
    if not os.access(existing, os.W_OK):
        raise Error(f"{existing}: there is no permission to write here. Name another folder.")


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    """For the steps that come before any rename."""
    try:
        yield
    except OSError as error:
        place = f" ({Path(error.filename).name})" if isinstance(error.filename, str) else ""
        remedy = _CLOSE_IT if isinstance(error, PermissionError) else "Free some space"
        raise Error(
            f"{folder}: the results cannot be written: {error.strerror or error}{place}. Any earlier results are whole."
            f" {remedy}, or name another folder."
        ) from None


def replace_results(destination: Destination, write: Callable[[Path], None]) -> None:
    """`write` fills the staging folder that it is given."""
    _check_writable(folder := destination.folder)
    staging, is_new = folder / _STAGING, not os.path.exists(folder)
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with at_rest(folder):
            shutil.rmtree(staging, ignore_errors=True)
            try:
                names = _stage(destination, write)
            except BaseException:
                shutil.rmtree(staging, ignore_errors=True)
                with suppress(OSError):
                    if is_new:
                        folder.rmdir()
                raise
            with _undisturbed():
                _commit(folder, names)


def _stage(destination: Destination, write: Callable[[Path], None]) -> list[str]:
    """Writes the new files, and then the journal. Returns the names of the files that go, then of the new."""
    staging = destination.folder / _STAGING
    (staging / _NEW).mkdir(parents=True)
    write(staging / _NEW)
    names = sorted(os.listdir(staging / _NEW), key=lambda name: (name == SUMMARY, name))
    destination.check(names)
    stale = sorted(earlier_files(destination.folder).keys() - names)
    (staging / _DRAFT).write_text(json.dumps([names, stale]))
    _sync(*(staging / _NEW).rglob("*"), staging / _DRAFT)
    os.replace(staging / _DRAFT, staging / _JOURNAL)
    return [*stale, *names]


def _commit(folder: Path, names: list[str]) -> None:
    """Brings in every new file, or else brings back every old one."""
    for count, name in enumerate(names):
        try:
            _exchange(folder, name, _NEW, _OLD)
        except OSError as error:
            try:  # the refused step itself has changed nothing, unless it left the place empty
                for done in reversed(names[: count + (not os.path.lexists(folder / name))]):
                    _exchange(folder, done, _OLD, _NEW)
                (folder / _STAGING / _JOURNAL).unlink()
            except OSError:
                raise _mixed(folder, name, error) from None
            shutil.rmtree(folder / _STAGING, ignore_errors=True)
            raise Error(
                f"{folder / name}: this cannot be replaced: {error.strerror or error}. Nothing was saved, and any"
                f" earlier results are whole. {_CLOSE_IT}, or name another folder."
            ) from None
    _clear(folder)


def _exchange(folder: Path, name: str, incoming: str, outgoing: str) -> None:
    """Puts one side's file in the folder, and keeps on the other side what was there. Either may not exist."""
    place, coming, kept = folder / name, folder / _STAGING / incoming / name, folder / _STAGING / outgoing / name
    kept.parent.mkdir(exist_ok=True)
    if place.is_file() and coming.is_file():  # one rename, so that a reader always finds a whole file
        kept.unlink(missing_ok=True)
        try:
            os.link(place, kept, follow_symlinks=False)
        except (OSError, NotImplementedError):
            shutil.copy2(place, kept, follow_symlinks=False)
    elif os.path.lexists(place):
        os.replace(place, kept)
    if os.path.lexists(coming):
        os.replace(coming, place)


def _finish(folder: Path) -> None:
    """Finishes a replacement that has its journal."""
    try:
        names, stale = json.loads((folder / _STAGING / _JOURNAL).read_bytes())
        names = [name for name in [*stale, *names] if RESULT.fullmatch(name)]
    except (OSError, ValueError, TypeError):
        return
    for name in names:
        try:
            if name in stale or os.path.lexists(folder / _STAGING / _NEW / name):
                _exchange(folder, name, _NEW, _OLD)
        except OSError as error:
            raise _mixed(folder, name, error) from None
    _clear(folder)


def _clear(folder: Path) -> None:
    with suppress(OSError):  # a journal with no step left to take does no harm
        (folder / _STAGING / _JOURNAL).unlink()
    shutil.rmtree(folder / _STAGING, ignore_errors=True)


def _mixed(folder: Path, name: str, error: OSError) -> Error:
    return Error(
        f"{folder / name}: this cannot be replaced: {error.strerror or error}. A save stopped part-way, so the folder"
        f" now holds a mix of old and new results. {_CLOSE_IT}. The next save or load there brings in the rest of the"
        f" new ones, from {_STAGING}."
    )


@contextmanager
def at_rest(folder: Path) -> Iterator[None]:
    """Waits for any save to this folder, finishes one that was cut short, and holds back others."""
    with _lock(folder, wait=True):
        _finish(folder)
        yield


def finish_abandoned(folder: Path) -> None:
    """Finishes a save that was cut short, if it is certain that nobody is still making it. It never waits."""
    if os.path.exists(folder / _STAGING / _JOURNAL):
        with _lock(folder, wait=False) as is_held:
            if is_held:
                _finish(folder)


def _sync(*paths: Path) -> None:
    for path in filter(Path.is_file, paths):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


@contextmanager
def _lock(folder: Path, wait: bool) -> Iterator[bool]:
    """Gives whether the lock is held, which it never is on a system that cannot lock a folder."""
    if os.name != "posix":
        yield False
        return
    import fcntl

    descriptor, is_held = os.open(folder, os.O_RDONLY), False
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            is_held = True
        yield is_held
    finally:
        if is_held:  # closing would not release it, had the process forked meanwhile
            fcntl.flock(descriptor, fcntl.LOCK_UN)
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
