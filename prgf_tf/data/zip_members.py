"""Gives random access to a member of a zip file.

To seek backwards, `zipfile` decompresses a member again from its start. An audit reads the images
of an `.npz` file in random order, so that would happen again and again.
"""

import functools
import struct
import threading
import zipfile
import zlib
from typing import Any, NamedTuple

# A member is unpacked in blocks of this size. Smaller blocks waste less work on each read, but
# need more checkpoints, each of which holds a copy of the decompressor.
_BLOCK_BYTES = 2**18
# So many unpacked blocks stay in memory, which is 64 MB.
_CACHED_BLOCKS = 256
# So many compressed bytes are read from the file at a time.
_CHUNK_BYTES = 2**16

# A member's local header ends in the lengths of its name and its extra field, which follow it.
_LOCAL_HEADER = struct.Struct("<26xHH")


class _BlockCheckpoint(NamedTuple):
    """All that is needed to go on unpacking at the start of a block."""

    position: int  # in the zip file
    decompressor: Any
    checksum: int  # the CRC-32 of all earlier blocks


class ZipMember:
    """A stored or deflated member of a zip file, from which any thread can read any bytes.

    It saves the decompressor's state at the start of each block, and goes on from the nearest.

    Attributes:
        size: The number of bytes when the member is unpacked.
    """

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        archive.open(name).close()  # this checks the member's header
        self._archive = archive
        self._info = archive.getinfo(name)
        if self._info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it is not packed as NumPy packs arrays")
        self.size = self._info.file_size
        self._lock = threading.Lock()
        decompressor = zlib.decompressobj(-zlib.MAX_WBITS)  # a zip file has no zlib headers
        self._checkpoints = [_BlockCheckpoint(self._data_position(), decompressor, checksum=0)]
        self._cached_block = functools.lru_cache(_CACHED_BLOCKS)(self._unpack)

    def read(self, start: int, size: int) -> bytes:
        """Returns `size` unpacked bytes from `start` on, or fewer at the member's end."""
        stop = min(start + size, self.size)
        parts = []
        with self._lock:
            for block_start in range(start - start % _BLOCK_BYTES, stop, _BLOCK_BYTES):
                block = self._cached_block(block_start // _BLOCK_BYTES)
                parts.append(block[max(start - block_start, 0) : stop - block_start])
        return b"".join(parts)

    def _unpack(self, index: int) -> bytes:
        """Returns a block, and saves the next one's checkpoint. The last verifies the checksum."""
        # A block's checkpoint exists only when all earlier blocks have been unpacked once.
        for earlier in range(len(self._checkpoints) - 1, index):
            self._cached_block(earlier)
        checkpoint = self._checkpoints[index]
        decompressor = checkpoint.decompressor.copy()
        length = min(_BLOCK_BYTES, self.size - index * _BLOCK_BYTES)
        block, end_position = self._unpack_bytes(checkpoint.position, length, decompressor)

        checksum = zlib.crc32(block, checkpoint.checksum)
        is_last = (index + 1) * _BLOCK_BYTES >= self.size
        if is_last and checksum != self._info.CRC:
            raise zipfile.BadZipFile("its checksum is wrong")
        if index + 1 == len(self._checkpoints):
            self._checkpoints.append(_BlockCheckpoint(end_position, decompressor, checksum))
        return block

    def _unpack_bytes(self, position: int, length: int, decompressor: Any) -> tuple[bytes, int]:
        """Returns `length` unpacked bytes, and the position in the zip file that follows them."""
        unpacked = b""
        while len(unpacked) < length:
            missing = length - len(unpacked)
            if self._info.compress_type == zipfile.ZIP_STORED:
                packed = self._read_packed(position, missing)
                part = packed
            else:
                packed = self._read_packed(position, _CHUNK_BYTES)
                part = decompressor.decompress(packed, missing)
            if not part and (decompressor.eof or not packed):
                raise EOFError("it ends too soon")
            position += len(packed) - len(decompressor.unconsumed_tail)
            unpacked += part
        return unpacked, position

    def _data_position(self) -> int:
        """Returns where the member's data begins in the zip file."""
        header = self._read_packed(self._info.header_offset, _LOCAL_HEADER.size)
        name_length, extra_length = _LOCAL_HEADER.unpack(header)
        return self._info.header_offset + _LOCAL_HEADER.size + name_length + extra_length

    def _read_packed(self, position: int, size: int) -> bytes:
        assert self._archive.fp
        self._archive.fp.seek(position)
        return self._archive.fp.read(size)
