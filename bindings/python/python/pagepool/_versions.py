"""What tells one state of a file from its others."""

import datetime
import email.utils
import os
import time
from typing import Any

# The fields of `info` that change with a file's content, in lower case without punctuation.
BY_CONTENT = (
    *("etag", "generation", "versionid", "md5", "contentmd5", "crc32c", "crc", "sha", "digest"),
    "blobid",
)
BY_TIME = ("mtime", "lastmodified", "modified", "modify", "updated")
# These prove nothing, but a file with others is another.
HINTS = ("size", "ino", "created")
# A file that was changed within one tick of its clock could change again and keep its time.
KERNEL_TICK, WHOLE_SECONDS = 0.02, 2
# For a time in seconds from another machine, whose clock may be behind ours.
REMOTE_TICK = 60


class SourceChangedError(OSError):
    """The rest of what was being read is of another version."""

    @classmethod
    def of(cls, name: str) -> "SourceChangedError":
        return cls(f"{name} has changed while it was being read; read it again")


def version_of_stat(found: os.stat_result) -> tuple[int, ...]:
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def time_to_settle(found: os.stat_result, now: float | None = None) -> float:
    """Seconds until a further change to a local file is sure to alter its version."""
    tick = KERNEL_TICK if found.st_ctime_ns % 10**9 else WHOLE_SECONDS
    return max(found.st_ctime + tick - (time.time() if now is None else now), 0)


def seconds_of(moment: object) -> float | None:
    """A time in any of the forms that file systems give."""
    if isinstance(moment, str):
        for parse in (
            email.utils.parsedate_to_datetime,
            lambda text: datetime.datetime.strptime(text[:14], "%Y%m%d%H%M%S"),
            datetime.datetime.fromisoformat,
        ):
            try:
                return seconds_of(parse(moment))
            except ValueError:
                pass
    if isinstance(moment, datetime.datetime):
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    return moment if isinstance(moment, int | float) else None


def is_strong(etag: object) -> bool:
    return bool(etag) and not str(etag).startswith("W/")


def is_settled(moment: object) -> bool:
    seconds = seconds_of(moment)
    if seconds is None:
        return False
    return time.time() - seconds > (KERNEL_TICK if seconds % 1 else REMOTE_TICK)


def version_of_info(info: dict[str, Any]) -> str | None:
    """For fsspec's `info`. `None` if it proves nothing."""
    fields = {"".join(filter(str.isalnum, name.lower())): value for name, value in info.items()}
    times = [fields[name] for name in BY_TIME if fields.get(name)]
    has_content = any(is_strong(fields.get(name)) for name in BY_CONTENT)
    if not has_content and not (times and all(map(is_settled, times))):
        return None
    return repr([fields.get(name) for name in BY_CONTENT + BY_TIME + HINTS])
