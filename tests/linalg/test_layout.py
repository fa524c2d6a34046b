"""Rows arrive whole and in order, however small the largest message that MPI can take."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_array_equal

from qbhpc.linalg import layout

pytestmark = pytest.mark.mpi


class Narrow(MPI.Intracomm):
    """A communicator whose counts and displacements overflow early."""

    def Alltoallv(self, send, receive):
        assert all(sum(counts) * values.itemsize <= layout._MOST_BYTES for values, counts in (send, receive))
        super().Alltoallv(send, receive)

    def Isend(self, values, *rest):
        assert values.nbytes <= layout._MOST_BYTES
        return super().Isend(values, *rest)

    def Bcast(self, values):
        assert values.nbytes <= layout._MOST_BYTES
        super().Bcast(values)


@pytest.mark.parametrize("limit", [8, 200, 1000, 1 << 30])
@pytest.mark.parametrize(("shape", "dtype"), [((), np.int32), ((3,), float), ((0,), float)])
def test_an_exchange_has_no_limit_of_size(comm, monkeypatch, limit, shape, dtype):
    def message(source, target):
        return np.random.default_rng([source, target]).integers(1000, size=(counts[source, target], *shape))

    monkeypatch.setattr(layout, "_MOST_BYTES", limit)
    ranks, me = range(comm.size), comm.rank
    mixed = np.random.default_rng(0).choice([0, 1, 2, 7, 90], (comm.size, comm.size))
    # Here the ranks between the first and the last see no long message.
    one_long = np.ones_like(mixed)
    one_long[0, -1] = 300
    for counts in (mixed, one_long):
        send = np.concatenate([message(me, rank) for rank in ranks]).astype(dtype)
        received = layout.exchange(Narrow(comm), send, counts[me], counts[:, me])
        assert_array_equal(received, np.concatenate([message(rank, me) for rank in ranks]))


@pytest.mark.parametrize("length", [0, 10, 23])
def test_a_broadcast_has_no_limit_of_size(comm, monkeypatch, length):
    monkeypatch.setattr(layout, "_MOST_BYTES", 40)
    vector = np.arange(length, dtype=np.int32)[::-1]
    assert_array_equal(layout.broadcast(Narrow(comm), vector if comm.rank == 0 else np.empty(0)), vector)
