"""The Ising chain by other libraries. `chains.py` runs it, in any Python that has them.

For TDVP, each takes cores of shape (r, n, r′) and the largest rank, and gives `step(sites)` and
a function for its cores.
"""

import importlib.util
import json
import logging
import os
import sys
import time
import warnings

import numpy as np
import threadpoolctl

STEP = 0.05
# On a busy machine, pin the run to one core and set CLOCK=process_time.
CLOCK = getattr(time, os.environ.get("CLOCK", "perf_counter"))
# Looser than ours, and still of the same error over the whole run.
KRYLOV, SMALLEST = 1e-10, 1e-8


def yaqs(cores, rank):
    from mqt.yaqs.core.data_structures.mpo import MPO
    from mqt.yaqs.core.data_structures.mps import MPS
    from mqt.yaqs.core.data_structures.simulation_parameters import AnalogSimParams
    from mqt.yaqs.core.methods.tdvp.tdvp import tdvp

    state = MPS(len(cores), [x.transpose(1, 0, 2) for x in cores])
    state.normalize("B")
    h = MPO.ising(len(cores), 1.0, 1.0)
    given = {"max_bond_dim": rank, "svd_threshold": SMALLEST**2, "krylov_tol": KRYLOV}
    options = lambda k: AnalogSimParams(None, STEP, STEP, tdvp_mode=f"{k}site", **given)
    step = lambda sites: tdvp(state, h, options(sites))
    return step, lambda: [x.transpose(1, 0, 2) for x in state.tensors]


def renormalizer(cores, rank):
    np.product = np.prod  # its name before NumPy 2
    from renormalizer import BasisHalfSpin, Model, Mpo, Mps, Op
    from renormalizer.utils import CompressConfig, CompressCriteria, EvolveConfig
    from renormalizer.utils import EvolveMethod as Method

    d = len(cores)
    terms = [Op("sigma_z sigma_z", [k, k + 1], -1.0) for k in range(d - 1)]
    terms += [Op("sigma_x", k, -1.0) for k in range(d)]
    model = Model([BasisHalfSpin(k) for k in range(d)], terms)
    h, state = Mpo(model), Mps.from_mp(model, cores).to_complex()
    state.ensure_right_canonical()
    state.compress_config = CompressConfig(
        CompressCriteria.both, SMALLEST, max_bonddim=rank
    )
    held = [state]

    def step(sites):
        method = Method.tdvp_ps if sites == 1 else Method.tdvp_ps2
        held[0].evolve_config = EvolveConfig(method)
        held[0] = held[0].evolve(h, STEP)

    return step, lambda: [np.asarray(x.array) for x in held[0]]


def tenpy(cores, rank):
    from tenpy import MPS, TFIChain
    from tenpy.algorithms import tdvp

    # Its chain is −Σ XX − g Σ Z, so the axes x and z change places.
    turn, d = np.array([[1, 1], [1, -1]]) / 2**0.5, len(cores)
    model = TFIChain({"L": d, "J": 1.0, "g": 1.0, "bc_MPS": "finite", "conserve": None})
    flat = [np.einsum("pq,aqb->pab", turn, x) for x in cores]
    state = MPS.from_Bflat(model.lat.mps_sites(), flat, form=None, unit_cell_width=d)
    state.canonical_form()
    options = {"dt": STEP, "N_steps": 1, "lanczos_params": {"P_tol": KRYLOV**2}}
    options["trunc_params"] = {"chi_max": rank, "svd_min": SMALLEST}
    kinds, engines = {1: tdvp.SingleSiteTDVPEngine, 2: tdvp.TwoSiteTDVPEngine}, {}

    def step(sites):
        if sites not in engines:
            engines[sites] = kinds[sites](state, model, dict(options))
        engines[sites].run()

    core = lambda k: state.get_B(k).transpose(["vL", "p", "vR"]).to_ndarray()
    return step, lambda: [np.einsum("pq,aqb->apb", turn, core(k)) for k in range(d)]


def tensorcircuit(cores, rank):
    """It has one-site TDVP alone, at fixed shapes. Six Krylov vectors give our error."""
    import jax
    import tensorcircuit
    from tensorcircuit import tnalg

    tensorcircuit.set_backend("jax")
    tensorcircuit.set_dtype("complex128")
    d = len(cores)
    ranks = tuple(min(rank, 2**k, 2 ** (d - k)) for k in range(d + 1))
    spec, sites = tnalg.MPSSpec((2,) * d, ranks), np.eye(d, dtype=int)
    codes = np.concatenate([3 * (sites[:-1] + sites[1:]), sites])
    operator, build = tnalg.compile_mpo(codes, spec.physical_indices)
    h = build(-jax.numpy.ones(len(codes), complex))
    options = tnalg.TDVPOptions(krylov_dim=6, reorthogonalize=False)
    program = jax.jit(tnalg.make_tdvp_step(spec, operator, options))
    held = [tnalg.as_mps(list(map(jax.numpy.asarray, cores)), spec=spec)[0]]
    for _ in range(2):
        jax.block_until_ready(program(program(held[0], h, STEP), h, STEP))

    def step(sites):
        held[0] = jax.block_until_ready(program(held[0], h, STEP))

    return step, lambda: [np.asarray(x[0]) for x in held[0].buffers]


PEERS = {
    "TensorCircuit-NG": ("tensorcircuit", tensorcircuit),
    "YAQS": ("mqt", yaqs),
    "Renormalizer": ("renormalizer", renormalizer),
    "TeNPy": ("tenpy", tenpy),
}


def tdvp(name, sites, rank, steps, source, target, most_seconds, threads):
    """The seconds, the steps taken before `most_seconds` were over, and the best of `threads`.

    Two sites raise the rank until it is full, as one cannot.
    """
    module, make = PEERS[name]
    if importlib.util.find_spec(module) is None:
        return None
    with np.load(source) as file:
        cores = [file[f"arr_{k}"] for k in range(len(file))]

    def timed(steps):
        (step, current), seconds, count = make(cores, rank), 0.0, 0
        while count < steps and seconds < most_seconds:
            is_full = max(len(x) for x in current()) >= rank
            start = CLOCK()
            step(sites if is_full else 2)
            seconds, count = seconds + CLOCK() - start, count + 1
        np.savez(target, *current())
        return seconds, count

    def with_threads(count, steps):
        with threadpoolctl.threadpool_limits(count):
            return timed(steps)

    if name == "TensorCircuit-NG":  # XLA chooses its own threads
        return *timed(steps), threads[0]
    if name == "YAQS":  # it compiles on its first calls
        timed(1)
    best = min(threads, key=lambda k: with_threads(k, 1)) if threads[1:] else threads[0]
    return *with_threads(best, steps), best


def dmrg(d, rank):
    """The seconds and the energy of TeNPy's two-site DMRG, from all spins along z."""
    if importlib.util.find_spec("tenpy") is None:
        return None
    from tenpy import MPS, TFIChain
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine

    model = TFIChain({"L": d, "J": 1.0, "g": 1.0, "bc_MPS": "finite", "conserve": None})
    vectors = [np.full(2, 0.5**0.5)] * d
    state = MPS.from_product_state(model.lat.mps_sites(), vectors, unit_cell_width=d)
    options = {"trunc_params": {"chi_max": rank, "svd_min": 1e-7}, "combine": True}
    options |= {"max_E_err": 1e-10, "max_S_err": 1.0, "mixer": False}
    with threadpoolctl.threadpool_limits(1):
        start = CLOCK()
        energy, _ = TwoSiteDMRGEngine(state, model, options).run()
    return CLOCK() - start, energy


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    name, *arguments = json.loads(sys.argv[1])
    print(json.dumps({"tdvp": tdvp, "dmrg": dmrg}[name](*arguments)))
