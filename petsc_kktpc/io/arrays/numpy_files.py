"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import io
import zipfile
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import FileFormatError, InputError
from ..common.streams import check_bytes, check_declared_shape

_NPY_MARK, _ZIP_MARK = b"\x93NUMPY", b"PK\3\4"


def is_numpy(head: bytes) -> bool:
    return head.startswith((_NPY_MARK, _ZIP_MARK))


def load_arrays(content: bytes) -> dict[str, Any]:
    """The arrays by name. A lone array, or a matrix from `scipy.sparse.save_npz`, is named ""."""
    try:
        if content.startswith(_NPY_MARK):
            return {"": np.load(io.BytesIO(content), allow_pickle=False)}
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive}
        if {"format", "shape", "data"} <= arrays.keys():
            return {"": _sparse(content, arrays)}
        return arrays
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, NumPy and SciPy raise a dozen kinds for a damaged file
        raise FileFormatError(f"the NumPy file is damaged or unsupported: {error}") from None


def _sparse(content: bytes, arrays: dict[str, np.ndarray]) -> sp.spmatrix:
    check_declared_shape(tuple(arrays["shape"].tolist()), arrays["data"].size, "the matrix")
    matrix = sp.load_npz(io.BytesIO(content))
    if "indptr" in arrays:  # SciPy's compiled loops trust these indices
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("indptr decreases")
        matrix.check_format(full_check=True)
    return matrix
