"""Right, warned or silently wrong on hard and ordinary targets: this package and three peers."""

import signal
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import emcee
import numpy as np
from ours import SPAWN, Record

import gibbspde as gp
from gibbspde.smc.moves import log_target
from gibbspde.study import hard, ordinary

PROCESSOR_SECONDS = 120
WALKERS, STEPS = 64, 8000

# Samples, log evidence or None, and whether the tool complained.
Result = tuple[np.ndarray, float | None, bool]
LogLikelihood = Callable[[np.ndarray], np.ndarray]


def by_emcee(target: hard.Hard, log_likelihood: LogLikelihood, seed: int) -> Result:
    """Differential evolution, with jumps between modes, from the best of 5000 prior draws."""

    def log_density(points: np.ndarray) -> np.ndarray:
        return log_target(points, lambda x: -log_likelihood(x), target.problem.prior, 1.0)

    draws = target.problem.prior.draw(5000, np.random.default_rng(seed))
    start = draws[np.argsort(-log_density(draws))[:WALKERS]]
    moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
    sampler = emcee.EnsembleSampler(*start.shape, log_density, moves=moves, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, STEPS, skip_initial_state_check=True)
    time = sampler.get_autocorr_time(discard=STEPS // 2, tol=0).max()
    return sampler.get_chain(discard=STEPS // 2, flat=True), None, not 50 * time < STEPS // 2


def by_pocomc(target: hard.Hard, log_likelihood: LogLikelihood, seed: int) -> Result:
    import pocomc

    prior = pocomc.Prior(list(target.problem.prior.values()))
    sampler = pocomc.Sampler(prior, log_likelihood, vectorize=True, random_state=seed)
    sampler.run(progress=False)
    samples, weights = sampler.posterior()[:2]
    drawn = np.random.default_rng(seed).choice(samples, 50_000, p=weights / weights.sum())
    return drawn, sampler.evidence()[0], False


def by_nautilus(target: hard.Hard, log_likelihood: LogLikelihood, seed: int) -> Result:
    import nautilus

    laws = list(target.problem.prior.values())

    def from_cube(cube: np.ndarray) -> np.ndarray:
        return np.stack([law.ppf(cube[..., j]) for j, law in enumerate(laws)], axis=-1)

    sampler = nautilus.Sampler(from_cube, log_likelihood, len(laws), vectorized=True, seed=seed)
    finished = sampler.run(n_eff=2000, discard_exploration=True)
    samples, log_weights, _ = sampler.posterior()
    drawn = np.random.default_rng(seed).choice(samples, 50_000, p=np.exp(log_weights))
    return drawn, sampler.log_z, not finished


PEERS = {"emcee": (by_emcee, 3), "nautilus": (by_nautilus, 1), "pocoMC": (by_pocomc, 1)}


def _give_up(*_: Any) -> None:
    raise TimeoutError


def run_peer(peer: str, name: str, seed: int) -> Record:
    target, calls = hard.load(name), []

    def log_likelihood(points: np.ndarray) -> np.ndarray:
        calls.append(len(points))
        return -target.weight * target.problem.losses(target.problem.readings(points), points)

    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, PROCESSOR_SECONDS)
    try:
        with warnings.catch_warnings(action="ignore"):
            samples, log_evidence, complained = PEERS[peer][0](target, log_likelihood, seed)
        record = {"right": bool(target.is_right(samples, log_evidence)), "warned": bool(complained)}
    except (TimeoutError, ValueError, RuntimeError, np.linalg.LinAlgError) as error:
        record = {"right": False, "warned": True, "stopped": type(error).__name__}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    print(f"  {peer}, {name}: {record}", flush=True)
    return record | {"calls": sum(calls)}


def peers() -> Record:
    """Nothing here is timed, so all cores work."""
    with ProcessPoolExecutor(mp_context=SPAWN) as pool:
        futures = {
            peer: {
                name: [pool.submit(run_peer, peer, name, seed) for seed in range(seeds)]
                for name in hard.KNOWN | hard.UNSEEN
            }
            for peer, (_, seeds) in PEERS.items()
        }
    return {
        peer: {name: [run.result() for run in runs] for name, runs in by_name.items()}
        for peer, by_name in futures.items()
    }


def default() -> Record:
    return {name: [hard.attempt(name, seed) for seed in range(100, 120)] for name in hard.NAMES}


def emulator() -> Record:
    return {
        name: [hard.attempt(name, seed, gp.Method.emulator()) for seed in range(100, 103)]
        for name in hard.KNOWN | hard.UNSEEN
    }


def everyday(method: gp.Method | None = None) -> Record:
    return {
        name: [hard.attempt_on(ordinary.load(name), seed, method) for seed in range(100, 104)]
        for name in ordinary.SETTINGS
    }
