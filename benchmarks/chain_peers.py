"""TDVP on the Ising chain by other libraries. `chains.py` runs it, in any Python that has them.

Each takes cores of shape (r, n, r′), and gives `step(sites)` and a function for its cores.
"""

import importlib.util
import json
import logging
import sys
import time

import numpy as np

STEP, RANK = 0.05, 32
# Looser than ours, and still of the same error over the whole run.
KRYLOV, SMALLEST = 1e-10, 1e-8


def yaqs(cores):
    from mqt.yaqs.core.data_structures.mpo import MPO
    from mqt.yaqs.core.data_structures.mps import MPS
    from mqt.yaqs.core.data_structures.simulation_parameters import AnalogSimParams
    from mqt.yaqs.core.methods.tdvp.tdvp import tdvp

    state = MPS(len(cores), [x.transpose(1, 0, 2) for x in cores])
    state.normalize("B")
    h = MPO.ising(len(cores), 1.0, 1.0)
    given = {"max_bond_dim": RANK, "svd_threshold": SMALLEST**2, "krylov_tol": KRYLOV}
    options = lambda k: AnalogSimParams(None, STEP, STEP, tdvp_mode=f"{k}site", **given)
    step = lambda sites: tdvp(state, h, options(sites))
    return step, lambda: [x.transpose(1, 0, 2) for x in state.tensors]


def renormalizer(cores):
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
        CompressCriteria.both, SMALLEST, max_bonddim=RANK
    )
    held = [state]

    def step(sites):
        method = Method.tdvp_ps if sites == 1 else Method.tdvp_ps2
        held[0].evolve_config = EvolveConfig(method)
        held[0] = held[0].evolve(h, STEP)

    return step, lambda: [np.asarray(x.array) for x in held[0]]


def tenpy(cores):
    from tenpy import MPS, TFIChain
    from tenpy.algorithms import tdvp

    # Its chain is −Σ XX − g Σ Z, so the axes x and z change places.
    turn, d = np.array([[1, 1], [1, -1]]) / 2**0.5, len(cores)
    model = TFIChain({"L": d, "J": 1.0, "g": 1.0, "bc_MPS": "finite", "conserve": None})
    flat = [np.einsum("pq,aqb->pab", turn, x) for x in cores]
    state = MPS.from_Bflat(model.lat.mps_sites(), flat, form=None, unit_cell_width=d)
    state.canonical_form()
    options = {"dt": STEP, "N_steps": 1, "lanczos_params": {"P_tol": KRYLOV**2}}
    options["trunc_params"] = {"chi_max": RANK, "svd_min": SMALLEST}
    kinds, engines = {1: tdvp.SingleSiteTDVPEngine, 2: tdvp.TwoSiteTDVPEngine}, {}

    def step(sites):
        if sites not in engines:
            engines[sites] = kinds[sites](state, model, dict(options))
        engines[sites].run()

    core = lambda k: state.get_B(k).transpose(["vL", "p", "vR"]).to_ndarray()
    return step, lambda: [np.einsum("pq,aqb->apb", turn, core(k)) for k in range(d)]


PEERS = {"YAQS": ("mqt", yaqs), "Renormalizer": ("renormalizer", renormalizer)}
PEERS["TeNPy"] = "tenpy", tenpy


def run(name, sites, steps, source, target):
    """The seconds for `steps`. Two sites raise the rank until it is full, as one cannot."""
    module, make = PEERS[name]
    if importlib.util.find_spec(module) is None:
        return None
    logging.disable(logging.WARNING)
    with np.load(source) as file:
        cores = [file[f"arr_{k}"] for k in range(len(file))]
    warm = make(cores)[0]
    for k in 2, sites:
        warm(k)
    (step, current), seconds = make(cores), 0.0
    for _ in range(steps):
        is_full = max(len(x) for x in current()) >= RANK
        start = time.perf_counter()
        step(sites if is_full else 2)
        seconds += time.perf_counter() - start
    np.savez(target, *current())
    return seconds


if __name__ == "__main__":
    print(json.dumps(run(*json.loads(sys.argv[1]))))
