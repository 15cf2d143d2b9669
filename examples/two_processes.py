"""One solve and its gradient, with the factors' rows split over two local processes.

Run it with no arguments: it starts both processes on 127.0.0.1.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

N, RANK = 2048, 4


def work(address, process):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)

    import lowrank_jax as lr

    def size(strength, y0, x):
        d = lr.stencil([1.0, -2.0, 1.0], N)
        field = lambda t, y, x: (
            d @ y + y @ d.T - strength * (x[:, None] * y * x[None, :])
        )
        return lr.norm(lr.solve(field, lr.BUG(), 0.0, 1.0, 0.05, y0, x).ys[-1])

    run = jax.jit(jax.value_and_grad(size))
    x = np.linspace(-1, 1, N)
    y0 = lr.LowRank.from_factors(np.cos(30 * x), np.exp(-((x - 0.3) ** 2)), RANK)
    alone = np.array(run(0.5, y0, x))

    mesh = Mesh(jax.devices(), ("rows",))

    def spread(whole):
        whole = np.asarray(whole)
        split = PartitionSpec("rows") if len(whole) == N else PartitionSpec()
        sharding = NamedSharding(mesh, split)
        return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

    together = np.array(run(0.5, jax.tree.map(spread, y0), spread(x)))
    np.testing.assert_allclose(together, alone, rtol=1e-10)
    print(f"process {process} of {jax.process_count()}: norm and gradient {together}")


def launch():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, __file__, address, k]) for k in "01"]
    try:
        return max(abs(worker.wait(timeout=280)) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(launch())
    work(sys.argv[1], int(sys.argv[2]))
