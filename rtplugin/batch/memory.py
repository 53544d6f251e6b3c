"""How much memory a case will take."""

import zipfile
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import h5py

from rtplugin.delivery.arcs import SECTOR_DEG
from rtplugin.dose_engine.geometry import set_up
from rtplugin.protocol import Protocol
from rtplugin_converters.case import Case
from rtplugin_converters.hdf5 import LIBRARY_ERRORS
from rtplugin_converters.matlab import is_matlab
from rtplugin_converters.matlab.v5 import PARSER_ERRORS, heads_of

BASE_BYTES = 0.5e9  # the libraries, and drawing a report
COPIES = 5  # of the unpacked input, at the peak
# For a computed matrix: each entry, also packed for the solver; each pair of beamlets; each grid voxel.
ENTRY_BYTES, PAIR_BYTES, VOXEL_BYTES = 24, 12, 200


def memory_estimate(files: Collection[Path]) -> float:
    """In bytes, without reading the case."""
    return BASE_BYTES + COPIES * sum(map(_unpacked_bytes, files))


def beams_estimate(case: Case, protocol: Protocol) -> float:
    """The bytes that `[beams]` adds to that."""
    if case.influence or not protocol.beams or not protocol.beams.aims:
        return 0.0
    geometry = set_up(case, protocol, protocol.beams)
    entries, beamlets = geometry.matrix_size(protocol.beams.aims)
    if protocol.delivery:  # the leaves get a second, wider matrix, and each arc one with many more angles
        sectors = sum(abs(arc.turn_deg) for arc in protocol.beams.arcs) / SECTOR_DEG
        entries *= max(0.7 * sectors / len(protocol.beams.aims), 2.5)
    return ENTRY_BYTES * entries + PAIR_BYTES * beamlets**2 + VOXEL_BYTES * geometry.empty.grid.size


def _unpacked_bytes(file: Path) -> int:
    with suppress(*LIBRARY_ERRORS, *PARSER_ERRORS, zipfile.BadZipFile):  # its reader will say what is wrong
        if h5py.is_hdf5(file):
            sizes: list[int] = []
            with h5py.File(file, "r") as tree:
                tree.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))
            return sum(sizes)
        if is_matlab(file):
            with file.open("rb") as stream:
                return sum(size for size, _ in heads_of(stream, file.stat().st_size))
        if file.suffix.lower() == ".npz":
            with zipfile.ZipFile(file) as arrays:
                return sum(member.file_size for member in arrays.infolist())
    return file.stat().st_size
