"""The cache on disk, of what compilers have built."""

import contextlib
import hashlib
import os
from pathlib import Path

_MOST_FILES = 200  # of each kind


def cached(kind: str, suffix: str, *contents: object) -> Path:
    """Where the file that is made from these contents is kept."""
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("TORCHPF_CACHE_DIR") or os.path.join(caches, "torchpf")
    return Path(folder, f"{kind}-{hashlib.sha256(repr(contents).encode()).hexdigest()[:16]}{suffix}")


def mark_used(path: Path) -> None:
    with contextlib.suppress(OSError):  # the cache may be one that can only be read
        os.utime(path)


def make_room(path: Path) -> None:
    """Removes those files of the same kind that have gone unused the longest."""
    kind, _, _ = path.name.partition("-")
    with contextlib.suppress(OSError):  # another process is at it too, or the folder cannot be written
        for old in sorted(path.parent.glob(f"{kind}-*{path.suffix}"), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()
