"""Reading a user's matrix. A file is known by its content, whatever its name."""

import bz2
import gzip
import io
import lzma
import math
import os
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from mpinu._errors import InputError
from mpinu.storage._matrix_market import read_body, read_header
from mpinu.storage._matrix_text import pieces

# What reading a matrix and walking on it take at their peak, in bytes.
BYTES_PER_ELEMENT, BYTES_PER_ROW = 200, 400

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_OTHER_FORMATS = (
    (0, b"MATLAB", "a MATLAB file: load it with scipy.io.loadmat, and save it with scipy.sparse.save_npz"),
    (0, b"\x89HDF", "an HDF5 file: give a Matrix Market, .npz or .npy file (for the file of a run, use mpinu resume)"),
    (257, b"ustar", "a tar archive: unpack it, and give the .mtx file inside"),
)


def read_matrix_file(path: str | os.PathLike[str], memory: int) -> tuple[Any, list[str]]:
    """A SciPy CSR array of doubles, and warnings. A header that asks for more than `memory` bytes is refused."""
    try:
        with open(path, "rb") as file:
            return _read(file, memory)
    except InputError as error:
        raise InputError(f"{path}{', ' if str(error).startswith('line') else ': '}{error}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError) as error:
        if cause := getattr(error, "strerror", None):
            raise InputError(f"cannot read the matrix file {path}: {cause}") from None
        raise InputError(f"{path} is damaged or cut short: {error}") from None


def _read(file: Any, memory: int, depth: int = 0) -> tuple[Any, list[str]]:
    """`depth` counts the compressions and archives around this content."""
    start = file.peek(512)[:512]
    for mark, opened in _COMPRESSIONS.items():
        if start.startswith(mark) and depth < 2:
            with opened(file) as inner:
                return _read(io.BufferedReader(inner), memory, depth + 1)
    for offset, mark, what in _OTHER_FORMATS:
        if start.startswith(mark, offset):
            raise InputError(f"this is {what}")
    if start.startswith(b"\x93NUMPY"):
        return _dense(_array(file, memory), memory), []
    if start.startswith(b"PK") and depth < 2:
        try:
            return _archive(file, memory, depth)
        except RuntimeError as error:  # a password, or a compression that Python lacks
            raise InputError(f"the archive cannot be opened: {error}") from None
    header, rest = read_header(pieces(file, start))
    _refuse_too_large(header.shape, header.elements, memory)
    return read_body(header, rest)


def _refuse_too_large(shape: tuple[int, ...], elements: int, memory: int, each: int = BYTES_PER_ELEMENT) -> None:
    if (needed := each * elements + BYTES_PER_ROW * max(shape) * (len(shape) > 1)) > memory:
        raise InputError(
            f"a matrix of the size {' × '.join(f'{length:,}' for length in shape)} with {elements:,} elements needs "
            f"about {needed / 1e9:,.1f} GB of memory, and there are {memory / 1e9:,.1f} GB"
        )


def _array(file: IO[bytes], memory: int) -> NDArray[Any]:
    """A .npy stream. Unlike np.load, this looks at the header before it takes memory, and needs no seeking."""
    try:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        shape, is_fortran, dtype = read_header(file)
    except Exception:  # NumPy evaluates the header, which can fail in many ways
        raise InputError("the header of the NumPy array is damaged") from None
    if dtype.kind not in "biufcSU" or min(shape, default=0) < 0 or not dtype.itemsize:
        raise InputError(f"this is an array of {dtype}, not of numbers: save a sparse one with scipy.sparse.save_npz")
    count = math.prod(shape)
    _refuse_too_large(shape or (1,), count, memory, 2 * dtype.itemsize)
    data = file.read(count * dtype.itemsize)
    if len(data) < count * dtype.itemsize:
        raise InputError(f"the file is cut short: it holds {len(data) // dtype.itemsize:,} of {count:,} elements")
    if file.read(1):  # which also makes gzip and zip compare their checksums
        raise InputError("there is more in the file than its first array: save one matrix to a file")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")


def _dense(array: NDArray[Any], memory: int) -> Any:
    from scipy import sparse

    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"this is an array of the shape {array.shape}, not a matrix")
    array = array.reshape(len(array), -1)
    _refuse_too_large(array.shape, int(np.count_nonzero(array)), memory)
    return _finite(sparse.csr_array(_doubles(array)))


def _archive(file: IO[bytes], memory: int, depth: int) -> tuple[Any, list[str]]:
    """What scipy.sparse.save_npz writes, or a zip file with one matrix in it."""
    with zipfile.ZipFile(file if file.seekable() else io.BytesIO(file.read())) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) == 1:
            return _read(io.BufferedReader(archive.open(names[0])), memory, depth + 1)  # type: ignore[type-var]
        if {"format.npy", "shape.npy", "data.npy"} <= set(names):
            return _sparse({name[:-4]: _array(archive.open(name), memory) for name in names}, memory), []
    raise InputError(
        f"the archive holds {', '.join(names) or 'nothing':.100}: save one matrix with scipy.sparse.save_npz or np.save"
    )


def _sparse(arrays: dict[str, NDArray[Any]], memory: int) -> Any:
    from scipy import sparse

    data = _doubles(arrays["data"])
    try:
        form, shape = str(arrays["format"].astype(str)), tuple(map(int, arrays["shape"]))
        _refuse_too_large(shape, data.size, memory)
        if "coords" in arrays:
            arrays["row"], arrays["col"] = arrays["coords"]
        names = {"coo": ("row", "col"), "dia": ("offsets",)}.get(form, ("indices", "indptr"))
        indices = [arrays[name].astype(np.int64, casting="same_kind") for name in names]
        if form not in ("csr", "csc", "bsr", "coo", "dia") or len(shape) != 2:
            raise ValueError(f"it has the format {form!r:.20} and the shape {shape}")
        matrix = getattr(sparse, f"{form}_array")((data, indices) if form == "coo" else (data, *indices), shape=shape)
        if "indptr" in names:
            matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices
        return _finite(matrix.tocsr())
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise InputError(f"this is not a sound SciPy sparse matrix: {error}") from None


def _doubles(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind in "SU":
        raise InputError("this is an array of text, not of numbers")
    with np.errstate(over="ignore"):
        return array.astype(complex if array.dtype.kind == "c" else float)


def _finite(matrix: Any) -> Any:
    if len(wrong := np.flatnonzero(~np.isfinite(matrix.data))):
        row, column = np.searchsorted(matrix.indptr, wrong[0], side="right"), matrix.indices[wrong[0]] + 1
        raise InputError(f"the element ({row}, {column}), counting from 1, is {matrix.data[wrong[0]]}")
    return matrix
