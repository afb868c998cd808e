"""Workers may run as other users, whom the umask would shut out of a scratch folder."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def share(path: Path) -> None:
    """Open a folder, or a file for reading, to those who may write in its parent.

    They could replace it anyway, unless the parent is sticky.
    """
    if os.name != "posix":
        return
    with suppress(OSError):  # It is another user's, or its file system has no modes.
        parent = path.parent.stat()
        is_for_all = parent.st_mode & stat.S_IWOTH
        if parent.st_mode & stat.S_ISVTX or not (is_for_all or parent.st_mode & stat.S_IWGRP):
            return
        # One of them may have put a link in its place.
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
        try:
            if not is_for_all:
                os.fchown(descriptor, -1, parent.st_gid)
            mode = os.fstat(descriptor).st_mode
            added = (0o077 if is_for_all else 0o070) & (0o777 if stat.S_ISDIR(mode) else 0o444)
            os.fchmod(descriptor, stat.S_IMODE(mode) | added)
        finally:
            os.close(descriptor)
