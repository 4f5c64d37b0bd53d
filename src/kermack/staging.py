"""Replaces the files of a folder all together or not at all, and clears up after a kill."""

import itertools
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from kermack.errors import KermackError, Place

_PREFIX = ".unfinished-"
_LONGEST_WAIT = 30.0
# A virus scanner or an indexer holds a file for a moment.
_PAUSES = (0.05, 0.1, 0.3)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files replace those of `folder` once all of them are written."""
    try:
        with scratch_in(folder) as scratch:
            new = scratch / "new"
            new.mkdir()
            yield new
            with _lock(folder, _LONGEST_WAIT), _uninterrupted():
                try:
                    _replace_all(scratch, folder)
                except _Blocked as blocked:
                    raise _keep_apart(new, folder, blocked) from blocked.__cause__
    except OSError as error:
        raise unwritable(folder, error.strerror or str(error)) from error


def unwritable(folder: Path, reason: str) -> KermackError:
    return KermackError(
        f"results cannot be written here ({reason}).",
        "Choose a folder that you can write to, with free space.",
        Place(str(folder)),
    )


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """A temporary folder with the permissions of `folder`. Those of killed commands are removed."""
    folder.mkdir(parents=True, exist_ok=True)
    scratch = folder / (_PREFIX + os.urandom(4).hex())
    with ExitStack() as stack:
        with _lock(folder, _LONGEST_WAIT):
            _clear_abandoned(folder)
            scratch.mkdir()  # tempfile's folders are for their owner alone, and so are their files
            stack.callback(_discard, scratch)
            stack.enter_context(_lock(scratch / "lock"))
        yield scratch


def _discard(scratch: Path) -> None:
    """Moves that could be neither ended nor undone are left for the next command to end."""
    # Its lock has ended, so another command may be clearing it away already.
    with suppress(FileNotFoundError):
        if not (any(scratch.glob("old/*")) and any(p.is_file() for p in scratch.glob("new/**/*"))):
            shutil.rmtree(scratch, ignore_errors=True)


def _clear_abandoned(folder: Path) -> None:
    for scratch in list(folder.glob(f"{_PREFIX}*")):
        if scratch.is_symlink() or not scratch.is_dir():
            continue
        with _lock(scratch / "lock") as abandoned:
            if abandoned and (scratch / "old").is_dir():  # killed while moving, so all is written
                with suppress(_Blocked, OSError):
                    _replace_all(scratch, folder)
        if abandoned:
            shutil.rmtree(scratch, ignore_errors=True)


class _Blocked(Exception):
    def __init__(self, file: Path, reason: str) -> None:
        self.file, self.reason = file, reason


def _replace_all(scratch: Path, folder: Path) -> None:
    """All old files leave before a new one comes, so that not even a kill mixes them."""
    new, old = scratch / "new", scratch / "old"
    # A folder that has its summary is whole: that leaves first and comes last.
    names = [path.relative_to(new) for path in sorted(new.rglob("*")) if path.is_file()]
    names.sort(key=lambda name: name == Path("summary.json"))
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if (folder / name).is_dir():
            raise IsADirectoryError(0, f"{name.name} is a folder")
    moves = [(name, new / name, folder / name) for name in names]
    if len(names) > 1:
        old.mkdir(exist_ok=True)
        present = [name for name in reversed(names) if os.path.lexists(folder / name)]
        moves[:0] = [(name, folder / name, old / str(i)) for i, name in enumerate(present)]
    for done, (name, source, target) in enumerate(moves):
        try:
            _move(source, target)
        except OSError as error:
            for _, back, moved in reversed(moves[:done]):
                shutil.move(moved, back)
            raise _Blocked(folder / name, error.strerror or str(error)) from error


def _move(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def _keep_apart(new: Path, folder: Path, blocked: _Blocked) -> KermackError:
    """Saves the new files in a folder of their own, and gives the error that says so."""
    names = (f"new-results-{number}" for number in itertools.count(1))
    kept = next(folder / name for name in names if not os.path.lexists(folder / name))
    shutil.move(new, kept)
    return KermackError(
        f"this file cannot be replaced ({blocked.reason.rstrip('.')}). It may be open in another "
        "program, such as Excel.",
        f"The earlier results are unchanged, and the new ones are in {kept}. Use them there, or "
        "close the file and run the command again.",
        Place(str(blocked.file)),
    )


@contextmanager
def _lock(path: Path, wait: float = 0) -> Iterator[bool]:
    """Yields whether a file or a folder could be locked. A lock ends with its process."""
    deadline = time.monotonic() + wait
    with ExitStack() as stack:
        while True:
            try:
                stack.callback(os.close, _locked_descriptor(path))
                held = True
            except OSError as error:  # taken, or else the file system has no locks
                held = False
                taken = isinstance(error, BlockingIOError | FileExistsError)
                if taken and time.monotonic() < deadline:
                    time.sleep(0.01)
                    continue
            break
        yield held


def _locked_descriptor(path: Path) -> int:
    if sys.platform == "win32":
        # Windows deletes a temporary file when it is closed, or its process dies.
        file = path / ".kermack-lock" if path.is_dir() else path
        return os.open(file, os.O_CREAT | os.O_EXCL | os.O_RDWR | os.O_TEMPORARY)
    import fcntl

    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_CREAT | os.O_RDWR, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds Ctrl-C and termination back, so that old and new results are not left mixed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    before = {
        number: signal.signal(number, lambda received, _: held.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
