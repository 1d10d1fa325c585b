"""A proof's arrays, and reading a file of them that may be hostile.

| array | |
|---|---|
| `context` | the signed JSON, which has the digests of the next six |
| `members`, `assignment`, `units`, `parameters`, `constants` | as the worker received them |
| `unit_digests` | of each unit that it held |
| `tensors` | packed: those that the constants name by digest, and the factory does not give |
| `inputs`, `salts` | the units that are shown, packed, and what opens their digests |
| `digests`, `digest_signatures` | an answer that it signed. Format 1 may have two that differ |
| `query` | what that answers, unless it is the initial response |
| `response` | that vector, if the leaf's claim is deduced from it |
| `queries`, `symbols`, `signatures` | its answers on the way to the leaf |

An array that would be empty is left out.
"""

import io
import zipfile
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..host.memory import available_memory
from ..samples import Array
from ..text import counted, describe, printable

PROOF_FORMAT = 3
_MOST_ARRAYS, _MOST_INFLATION, _ALWAYS_ALLOWED = 18, 100, 64 << 20
_MEMORY_SHARE = 8


class UnprovenError(Exception):
    """The file proves nothing."""


def proof_name(worker: int | str) -> str:
    return f"proofs/worker-{worker}.npz"


def describe_proof(worker: int, samples: int) -> str:
    return f"Proof: {proof_name(worker)}, which shows {counted(samples, 'sample')} of the data."


def read_proof(path: Path) -> dict[str, Array]:
    if not path.is_file():
        raise InputError(
            f"there is no file {printable(path)}. Give a run's {proof_name(0)} or such."
        )
    size = path.stat().st_size
    limit = min(available_memory() // _MEMORY_SHARE, max(_ALWAYS_ALLOWED, _MOST_INFLATION * size))
    arrays = {}
    try:
        if size > limit:
            raise UnprovenError(f"it is over {limit / 1e9:.1f} GB, too large for this machine")
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
            if len(entries) > _MOST_ARRAYS or sum(entry.file_size for entry in entries) > limit:
                raise UnprovenError("it holds more than a proof of its size would")
            for entry in entries:
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise UnprovenError("it is compressed in a way that NumPy never does")
                with archive.open(entry) as file:
                    content = io.BytesIO(file.read(entry.file_size))
                arrays[entry.filename.removesuffix(".npy")] = _array(content)
    except UnprovenError:
        raise
    except Exception as error:
        raise UnprovenError(f"it is damaged, or no proof ({describe(error)})") from error
    if len(arrays) != len(entries):
        raise UnprovenError("it holds an array twice")
    return arrays


def _array(content: io.BytesIO) -> Array:
    """Not `np.load`, which sets aside whatever room a header asks for."""
    np.lib.format.read_magic(content)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(content)
    if dtype.kind not in "biuf":
        raise ValueError("an array does not hold numbers")
    flat = np.frombuffer(content.getbuffer(), dtype, offset=content.tell())
    return flat.reshape(shape, order="F" if is_fortran else "C").copy()
