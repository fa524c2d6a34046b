"""Which rank owns which rows, and moving rows between ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from qbhpc.linalg.kernels import uniform_numbers
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.collective import total
from qbhpc.runtime.monitor import count, timed

# MPI's counts and displacements are C ints, and some transports count bytes in one too.
_MOST_BYTES = 1 << 30
# Any tag that a caller's own messages are unlikely to have. MPI guarantees those up to 32767.
_PIECE_TAG = 29_041


def even_offsets(size: int, parts: int) -> Array:
    """Boundaries of `parts` nearly equal ranges, the longer ones first, as PETSc makes them."""
    index = np.arange(parts + 1, dtype=np.int64)
    return index * (size // parts) + np.minimum(index, size % parts)


def exchange(comm: MPI.Comm, send: Array, send_counts: Any, receive_counts: Any) -> Array:
    """All-to-all of consecutive rows of `send`; counts are in rows, one a rank. Collective."""
    send = np.ascontiguousarray(send)
    if comm.size == 1:
        return send
    width = int(np.prod(send.shape[1:]))
    send_counts, receive_counts = np.asarray(send_counts, np.int64), np.asarray(receive_counts, np.int64)
    received = np.empty((int(receive_counts.sum()), *send.shape[1:]), dtype=send.dtype)
    leaving = send_counts[np.arange(comm.size) != comm.rank]
    with timed("communication"):
        count(messages=int(np.count_nonzero(leaving)), sent_bytes=leaving.sum() * width * send.itemsize)
        _all_to_all(comm, send.reshape(-1), send_counts * width, received.reshape(-1), receive_counts * width)
    return received


def _all_to_all(comm: MPI.Comm, send: Array, send_counts: Array, received: Array, receive_counts: Array) -> None:
    """Alltoallv of any size. Long messages go apart, in pieces: both ends know which, so no rank has to be asked."""
    piece = _MOST_BYTES // send.itemsize
    longest = piece // comm.size
    if max(*send_counts.tolist(), *receive_counts.tolist()) <= longest:
        comm.Alltoallv([send, send_counts], [received, receive_counts])
        return
    outgoing, incoming = np.split(send, np.cumsum(send_counts))[:-1], np.split(received, np.cumsum(receive_counts))[:-1]
    requests = [
        post(message[start : start + piece], rank, _PIECE_TAG)
        for post, messages in ((comm.Irecv, incoming), (comm.Isend, outgoing))
        for rank, message in enumerate(messages)
        if len(message) > longest
        for start in range(0, len(message), piece)
    ]
    send_counts, receive_counts = (np.where(counts > longest, 0, counts) for counts in (send_counts, receive_counts))
    packed = np.concatenate([message[:length] for message, length in zip(outgoing, send_counts, strict=True)])
    arrived = np.empty(receive_counts.sum(), send.dtype)
    comm.Alltoallv([packed, send_counts], [arrived, receive_counts])
    for message, values in zip(incoming, np.split(arrived, np.cumsum(receive_counts)[:-1]), strict=True):
        message[: len(values)] = values
    MPI.Request.Waitall(requests)


def broadcast(comm: MPI.Comm, vector: Array) -> Array:
    """Rank 0's vector, of any length, on every rank. Collective."""
    with timed("communication"):
        length, dtype = comm.bcast((len(vector), vector.dtype))
        vector = np.ascontiguousarray(vector) if comm.rank == 0 else np.empty(length, dtype)
        piece = _MOST_BYTES // vector.itemsize
        for start in range(0, length, piece):
            comm.Bcast(vector[start : start + piece].view(np.uint8))
    return vector


@dataclass(frozen=True, eq=False)
class RowLayout:
    """Rank k owns the rows from offsets[k] to offsets[k + 1], which may be none."""

    comm: MPI.Comm
    offsets: Array

    @classmethod
    def even(cls, n: int, comm: MPI.Comm) -> "RowLayout":
        return cls(comm, even_offsets(n, comm.size))

    @classmethod
    def of_counts(cls, local: int, comm: MPI.Comm) -> "RowLayout":
        """For each rank's own number of rows. Collective."""
        return cls(comm, np.cumsum([0, *comm.allgather(local)]))

    @classmethod
    def of(cls, matrix: Any) -> "RowLayout":
        """The layout of a PETSc Mat's rows."""
        return cls(matrix.getComm().tompi4py(), np.array(matrix.getOwnershipRanges(), dtype=np.int64))

    @property
    def n(self) -> int:
        return int(self.offsets[-1])

    @property
    def start(self) -> int:
        return int(self.offsets[self.comm.rank])

    @property
    def stop(self) -> int:
        return int(self.offsets[self.comm.rank + 1])

    @property
    def local(self) -> int:
        return self.stop - self.start

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    def owners(self, rows: Array) -> Array:
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def random(self, width: int, seed: int) -> Array:
        """This rank's rows of a random n × width matrix that does not depend on the layout."""
        return uniform_numbers(self.start * width, self.local * width, seed).reshape(self.local, width)

    def route(self, rows: Array, *data: Array) -> list[Array]:
        """Send items to the owners of their global `rows`; return the rows and data received. Collective."""
        arrays = [np.asarray(rows, dtype=np.int64), *data]
        if self.comm.size == 1:
            return arrays
        owners = self.owners(rows)
        order = np.argsort(owners, kind="stable")
        sent = np.bincount(owners, minlength=self.comm.size)
        received = self.comm.alltoall(sent.tolist())
        return [exchange(self.comm, array[order], sent, received) for array in arrays]

    def pick(self, local: Array, rows: Array) -> Array:
        """A few rows of a distributed array, on every rank. Collective."""
        picked, mine = np.zeros((len(rows), *local.shape[1:])), (rows >= self.start) & (rows < self.stop)
        picked[mine] = local[rows[mine] - self.start]
        return total(self.comm, picked)

    def gather(self, local: Array) -> Array:
        """All rows on rank 0, none elsewhere. For a few columns or few rows only. Collective."""
        sent, received = np.zeros((2, self.comm.size), dtype=np.int64)
        sent[0] = self.local
        return exchange(self.comm, local, sent, np.diff(self.offsets) if self.comm.rank == 0 else received)


class Ghosts:
    """Fetches the rows of other ranks that a set of global indices touches. Collective."""

    def __init__(self, layout: RowLayout, *indices: Array) -> None:
        self.layout = layout
        self.rows = np.unique(np.concatenate([k[(k < layout.start) | (k >= layout.stop)] for k in indices]))
        self._received = np.bincount(layout.owners(self.rows), minlength=layout.comm.size)
        self._sent = layout.comm.alltoall(self._received.tolist())
        self._wanted = exchange(layout.comm, self.rows.astype(np.int64), self._received, self._sent) - layout.start

    @property
    def size(self) -> int:
        """The number of rows that `extend` gives."""
        return self.layout.local + len(self.rows)

    def localised(self, rows: SparseRows) -> SparseRows:
        """Rows with global columns, as a matrix that multiplies the result of `extend`."""
        return sp.csr_matrix((rows.data, self.positions(rows.indices), rows.indptr), (rows.shape[0], self.size))

    def positions(self, indices: Array) -> Array:
        """Where global rows stand in the result of `extend`."""
        positions = indices - self.layout.start
        remote = (positions < 0) | (positions >= self.layout.local)
        positions[remote] = self.layout.local + np.searchsorted(self.rows, indices[remote])
        return positions.astype(np.int32)

    def global_rows(self) -> Array:
        """The inverse of `positions`."""
        return np.concatenate([np.arange(self.layout.start, self.layout.stop), self.rows])

    def fetch(self, local: Array) -> Array:
        """The ghost rows of a distributed array."""
        return exchange(self.layout.comm, local[self._wanted], self._sent, self._received)

    def extend(self, local: Array) -> Array:
        """This rank's rows followed by the ghost rows."""
        ghosts = self.fetch(local)
        return np.concatenate([local, ghosts]) if len(ghosts) else np.ascontiguousarray(local)

    def extend_rows(self, rows: SparseRows) -> SparseRows:
        """As `extend`, for a sparse matrix."""
        comm, wanted = self.layout.comm, rows[self._wanted]
        starts = np.append(0, np.cumsum(self.fetch(np.diff(rows.indptr).astype(np.int64))))
        sent, received = (
            np.diff(pointers[np.cumsum([0, *counts])])
            for pointers, counts in ((wanted.indptr, self._sent), (starts, self._received))
        )
        values, columns = (exchange(comm, x, sent, received) for x in (wanted.data, wanted.indices.astype(np.int64)))
        return sp.vstack([rows, sp.csr_matrix((values, columns, starts), (len(self.rows), rows.shape[1]))], "csr")

    def fold(self, extended: Array) -> Array:
        """The transpose of `extend`: each ghost row is added to its owner's."""
        result = extended[: self.layout.local].copy()
        np.add.at(result, self._wanted, exchange(self.layout.comm, extended[len(result) :], self._received, self._sent))
        return result
