"""The one way in which a file is written: whole, or not at all."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


@contextmanager
def draft_of(target: Any, mode: str = "w") -> Iterator[Any]:
    """Yield a path to write to, which replaces the file `target` if nothing fails.

    The draft has the file's name, from which pandas infers a format. An open file, a
    device, a URL or None is yielded as it is, since it cannot be replaced. So is a file
    that `mode` appends to, which others may have open. A failure cuts that back.
    """
    if not _names_a_file(target):
        yield target
        return
    named = Path(target).expanduser()
    path = named.resolve()  # a link stays a link
    if "a" in mode and path.exists():
        size = path.stat().st_size
        try:
            yield named
        except BaseException:
            if path.stat().st_size > size:
                os.truncate(path, size)
            raise
        return
    _check_writable(path, mode)
    with tempfile.TemporaryDirectory(".tmp", ".", path.parent) as folder:
        draft = Path(folder, named.name)
        if path.exists() and "w" not in mode:  # as "r+" does, it keeps the content
            shutil.copyfile(path, draft)
        yield draft
        with draft.open("ab") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
            with suppress(OSError, AttributeError):  # not everyone may, nor Windows
                os.chown(draft, path.stat().st_uid, path.stat().st_gid)
        draft.replace(path)


def _names_a_file(target: Any) -> bool:
    """Tell whether `target` is the path of an ordinary file, or of none yet."""
    is_open = hasattr(target, "write") or hasattr(target, "sheets")  # an ExcelWriter
    if is_open or not isinstance(target, str | os.PathLike) or "://" in str(target):
        return False
    path = Path(target).expanduser()
    return path.is_file() or not path.exists()


def _check_writable(path: Path, mode: str) -> None:
    """Refuse what `open` would, by the file's name and not by that of its draft."""
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "There is no such folder", str(path))
    if path.exists() and "x" in mode:
        raise FileExistsError(errno.EEXIST, "The file exists", str(path))
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", str(path))
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(
            errno.EACCES,
            "The folder is read-only, so the file cannot be replaced safely. Choose "
            "another folder, or pass a file that you have opened",
            str(path),
        )
