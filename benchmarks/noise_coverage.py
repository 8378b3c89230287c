"""How often a 95% interval holds the true value, under each noise model, with 12 rows of data."""

import sys
import time
from pathlib import Path

import numpy as np

import pyomo_ident as pi

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import lines

X = np.repeat([0.0, 1, 2.5, 4], 3)


def normal(correlation=0.0):
    return lambda rng: lines.noisy(X, (0.1, 0.3), correlation, rng)


def times(factors):
    return lambda rng: lines.exact(X).assign(u=lambda table: table.u * factors(table.u, rng))


def contaminated(rng):
    wild = (rng.random(len(X)) < 0.1) * rng.normal(0, 1, len(X))
    return normal()(rng).assign(u=lambda table: table.u + wild)


def both(sigma):
    return {"u": sigma, "v": sigma}


proportional = times(lambda u, rng: rng.normal(1, 0.04 + 0.05 / u))
CASES = {
    "estimated": (normal(), both(pi.EstimatedNoise()), {}),
    "pooled replicates": (normal(), both(pi.ReplicateNoise()), {}),
    "own replicates": (normal(), both(pi.ReplicateNoise(pooled=False)), {}),
    "linear, given": (proportional, {"u": pi.LinearNoise(0.04, 0.05)}, {}),
    "linear, estimated": (proportional, {"u": pi.LinearNoise()}, {}),
    "log": (times(lambda u, rng: rng.lognormal(0, 0.2, len(u))), {"u": pi.LogNoise()}, {}),
    "correlation": (normal(0.8), both(None), {"noise_correlation": "estimate"}),
    "huber, 10% outliers": (contaminated, {"u": None}, {"loss": "huber"}),
    "cauchy, 10% outliers": (contaminated, {"u": None}, {"loss": "cauchy"}),
    "cauchy, sigma given": (contaminated, {"u": 0.1}, {"loss": "cauchy"}),
}


def main(samples: int) -> None:
    for title, (draw, sigmas, options) in CASES.items():
        rng, began, held, failed = np.random.default_rng(0), time.process_time(), [], 0
        for _ in range(samples):
            fit = pi.estimate(lines.problem(draw(rng), options=options, **sigmas), method="lm")
            ends = fit.intervals()
            held.append((ends["lower"] < lines.TRUE) & (ends["upper"] > lines.TRUE))
            failed += not fit.converged
        shares = ", ".join(f"{share:.1%}" for share in np.mean(held, axis=0))
        seconds = time.process_time() - began
        print(f"{title:22} {shares}; {failed} not converged; {seconds:.0f} s of CPU", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
