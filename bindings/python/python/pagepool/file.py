"""A relation as a file object."""

import errno
import io
import operator
from typing import TYPE_CHECKING

from pagepool._native import Relation

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer


class RelationFile(io.RawIOBase):
    """A seekable binary file over a relation's bytes. It has no buffer: the pool is one."""

    def __init__(self, relation: Relation) -> None:
        self._relation, self._position = relation, 0
        self.name = relation.name

    def _open_relation(self, to_write: bool = False) -> Relation:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        if to_write and not self._relation.writable:
            raise io.UnsupportedOperation(f"relation {self.name!r} is read-only")
        return self._relation

    def readable(self) -> bool:
        self._open_relation()
        return True

    def writable(self) -> bool:
        return self._open_relation().writable

    def seekable(self) -> bool:
        self._open_relation()
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        try:
            done = self._open_relation().read_into(self._position, buffer)
        except BufferError as error:
            raise TypeError("readinto needs a contiguous buffer that can be written") from error
        self._position += done
        return done

    def read(self, size: int | None = -1) -> bytes:
        relation = self._open_relation()
        data = relation.read_at(self._position, relation.size if size is None or size < 0 else size)
        self._position += len(data)
        return data

    def readall(self) -> bytes:
        return self.read()

    def readline(self, size: int | None = -1) -> bytes:
        # The inherited one reads a byte at a time.
        line, start = bytearray(), self._position
        while size != 0 and (piece := self.read(256 + len(line))):
            head, newline, _ = piece.partition(b"\n")
            line += head + newline
            if newline or (size is not None and 0 <= size <= len(line)):
                break
        if size is not None and size >= 0:
            del line[size:]
        self._position = start + len(line)
        return bytes(line)

    def write(self, data: "ReadableBuffer") -> int:
        self._open_relation(to_write=True).write_at(self._position, data)
        size = memoryview(data).nbytes
        self._position += size
        return size

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        relation, position = self._open_relation(), operator.index(offset)
        if whence == io.SEEK_CUR:
            position += self._position
        elif whence == io.SEEK_END:
            position += relation.size
        elif whence != io.SEEK_SET:
            raise ValueError(f"whence is 0, 1 or 2, not {whence}")
        if position < 0:
            # As for a real file, which zipfile relies on.
            raise OSError(errno.EINVAL, f"position {position} is before the start")
        self._position = position
        return position

    def truncate(self, size: int | None = None) -> int:
        relation = self._open_relation(to_write=True)
        size = self._position if size is None else operator.index(size)
        if size < 0:
            raise OSError(errno.EINVAL, f"size {size} is negative")
        relation.resize(size)
        return size
