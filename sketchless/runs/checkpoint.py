"""The bytes of one entry of a run's journal: a .npz archive, not compressed."""

import io
import re
import zipfile

import numpy as np

from sketchless.base.arrays import Array

_MEMBER = re.compile(r"[\w-]+\.npy", re.ASCII)


def pack(arrays: dict[str, Array]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return packed.getvalue()


def unpack(content: bytes) -> dict[str, Array]:
    """Raises ValueError if it is damaged."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            # A damaged length of a comment hides the members after it, and no checksum covers that.
            if not members or any(m.comment or m.compress_type != zipfile.ZIP_STORED for m in members):
                raise ValueError("its list of members is damaged")
            if not all(_MEMBER.fullmatch(m.filename) for m in members):  # nor does any cover the names
                raise ValueError("the name of a member is damaged")
            # Reading a member whole verifies its checksum before NumPy believes its header.
            return {
                m.filename.removesuffix(".npy"): np.load(io.BytesIO(archive.read(m)), allow_pickle=False)
                for m in members
            }
    except (zipfile.BadZipFile, EOFError, OverflowError, RuntimeError) as error:
        raise ValueError(str(error)) from None
