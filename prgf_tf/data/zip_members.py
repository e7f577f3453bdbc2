"""Reading from anywhere in a member of a zip file, where `zipfile` would begin again each time."""

import functools
import struct
import threading
import zipfile
import zlib
from typing import Any, NamedTuple

_BLOCK, _KEPT_BLOCKS = 2**18, 256
_PACKED_BLOCK = 2**16
_LOCAL_HEADER = struct.Struct("<26xHH")  # it ends in the lengths of two fields that follow


class _Checkpoint(NamedTuple):
    position: int  # in the file
    decompressor: Any
    checksum: int


class ZipMember:
    """It notes the decompressor's state at each block, and goes on from the nearest."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        archive.open(name).close()  # it checks the header
        self._archive, self._info, self._lock = archive, archive.getinfo(name), threading.Lock()
        if self._info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it is not packed as NumPy packs arrays")
        self.size, header = self._info.file_size, self._info.header_offset
        lengths = _LOCAL_HEADER.unpack(self._packed(header, _LOCAL_HEADER.size))
        start = header + _LOCAL_HEADER.size + sum(lengths)
        self._checkpoints = [_Checkpoint(start, zlib.decompressobj(-zlib.MAX_WBITS), 0)]
        self._block = functools.lru_cache(_KEPT_BLOCKS)(self._unpack)

    def read(self, start: int, size: int) -> bytes:
        stop = min(start + size, self.size)
        with self._lock:
            return b"".join(
                self._block(at // _BLOCK)[max(start - at, 0) : stop - at]
                for at in range(start - start % _BLOCK, stop, _BLOCK)
            )

    def _unpack(self, index: int) -> bytes:
        for earlier in range(len(self._checkpoints) - 1, index):
            self._block(earlier)
        position, decompressor, checksum = self._checkpoints[index]
        block, decompressor = b"", decompressor.copy()
        while missing := min(_BLOCK, self.size - index * _BLOCK) - len(block):
            if self._info.compress_type == zipfile.ZIP_STORED:
                packed = part = self._packed(position, missing)
            else:
                packed = self._packed(position, _PACKED_BLOCK)
                part = decompressor.decompress(packed, missing)
            if not part and (decompressor.eof or not packed):
                raise EOFError("it ends too soon")
            position += len(packed) - len(decompressor.unconsumed_tail)
            block += part
        checksum = zlib.crc32(block, checksum)
        if (index + 1) * _BLOCK >= self.size and checksum != self._info.CRC:
            raise zipfile.BadZipFile("its checksum is wrong")
        if index + 1 == len(self._checkpoints):
            self._checkpoints.append(_Checkpoint(position, decompressor, checksum))
        return block

    def _packed(self, position: int, size: int) -> bytes:
        assert self._archive.fp
        self._archive.fp.seek(position)
        return self._archive.fp.read(size)
