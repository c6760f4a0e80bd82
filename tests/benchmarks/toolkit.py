"""Solvers and users' families: ``python -m tests.benchmarks toolkit``."""

import importlib.util
import itertools

import autograd.numpy as anp
import numpy as np
from autograd.scipy.special import expit, gammaln
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import tucker_manifold as tm

from ..planted import error, signal
from .report import columns, timed

EXACT = 1e-10


class PoissonLoss(tm.Family):
    def loss(self, y, eta):
        return anp.exp(eta) - y * eta


class BetaLoss(tm.Family):
    def loss(self, y, eta):
        a, b = 20 * expit(eta), 20 * expit(-eta)
        return gammaln(a) + gammaln(b) - a * anp.log(y) - b * anp.log1p(-y)

    def valid(self, y):
        return (y > 0) & (y < 1)


def observed(seed, cells, condition=1.0):
    """Some cells a parameter of a 50³ tensor of rank 3, and that tensor."""
    manifold, core = tm.TuckerManifold((50, 50, 50), 3, random_state=seed), np.zeros((3, 3, 3))
    core[np.diag_indices(3, 3)] = np.geomspace(1, 1 / condition, 3)
    truth = tm.TuckerPoint(core, manifold.random_point().factors)
    chosen = np.random.default_rng(seed).choice(50**3, cells * manifold.dim, replace=False)
    indices = np.unravel_index(chosen, manifold.shape)
    return tm.Observations(indices, truth.to_dense()[indices], manifold.shape), truth


def completion(seed, cells, condition):
    """The problem, its solution, and a start a tenth of the least singular value away."""
    data, truth = observed(seed, cells, condition)
    manifold = tm.TuckerManifold(truth.shape, 3, random_state=seed + 1000)
    start = manifold.retraction(truth, 0.1 / condition * manifold.random_tangent_vector(truth))
    return tm.EntrywiseLoss(data).problem(manifold), truth, start


def until_exact(step, seed, cells, condition):
    """The iterations and seconds that our solver takes to an error of 1e-10."""
    problem, truth, start = completion(seed, cells, condition)
    options = {"step": tm.GaussNewton() if step == "newton" else "auto", "tolerance": 0}

    def near(iterate):
        return problem.manifold.dist(iterate.point, truth) < EXACT

    counting = tm.PrunedGradientDescent(max_iterations=2000, callback=near, **options)
    count = counting.run(problem, initial_point=start).iterations
    solver = tm.PrunedGradientDescent(max_iterations=count, **options)
    return count, timed(lambda: solver.run(problem, initial_point=start), 3)[1]


def by_pymanopt(kind, seed, cells, condition):
    """The same for a stock solver, which gets two seconds and the loosest tolerance that does."""
    problem, truth, start = completion(seed, cells, condition)
    for tolerance in (1e-12, 1e-13, 1e-14):
        solver = kind(verbosity=0, min_gradient_norm=tolerance, min_step_size=1e-18, max_time=2)
        result = solver.run(problem, initial_point=start)
        if problem.manifold.dist(result.point, truth) < EXACT:
            return result.iterations, result.time
        if result.time > 2 or result.iterations >= 1000:
            break
    return np.inf, np.inf


def recovered(how, cells, seeds):
    """The share of cold starts that end within 1e-4 of the truth."""
    errors = []
    for data, truth in (observed(seed, cells) for seed in range(seeds)):
        if how == "decompose":
            found = tm.decompose(data, 3, sparsity=0, ridge=0)
        else:
            problem = (loss := tm.EntrywiseLoss(data)).problem(tm.TuckerManifold(truth.shape, 3))
            solver = tm.PrunedGradientDescent(step=tm.GaussNewton(), max_iterations=100)
            found = solver.run(problem, initial_point=tm.starts.robust(loss, 3, sparsity=0)).point
        errors.append(error(found, truth.to_dense()))
    return float(np.mean(np.array(errors) < 1e-4))


def poisson_seconds(own, side):
    rng, truth = np.random.default_rng(0), signal((side,) * 3, 3) / 2
    counts = rng.poisson(10 * np.exp(truth + 3 * (rng.random(truth.shape) < 0.03)))
    family = PoissonLoss() if own else "poisson"
    options = {"family": family, "offset": np.log(10)}
    tm.decompose(counts, 3, **options)  # This compiles.
    fit, seconds = timed(lambda: tm.decompose(counts, 3, **options), 3)
    return seconds, error(fit, truth)


@columns(
    "Cells a parameter",
    "Condition number",
    "Gauss-Newton",
    "Default steps",
    "Trust regions",
    "Conjugate gradients",
    "Steepest descent",
)
def near_start(quick):
    for cells, condition in itertools.product((10,) if quick else (3, 10), (1, 100, 10_000)):
        runs = [(seed, cells, condition) for seed in range(1 if quick else 3)]
        counts, times = zip(*(until_exact("newton", *run) for run in runs), strict=True)
        newton = np.median(times)
        others = [[until_exact("auto", *run) for run in runs]]
        for kind in (TrustRegions, ConjugateGradient, SteepestDescent):
            others.append([by_pymanopt(kind, *run) for run in runs])
        medians = np.median(others, axis=1)
        shown = [f"{n:.0f} ({s / newton:.1f})" if n < np.inf else "never" for n, s in medians]
        yield cells, condition, f"{max(counts)}, in {1e3 * newton:.0f} ms", *shown


@columns("Cells a parameter", "Gauss-Newton", "`decompose`")
def cold_start(quick):
    for cells in (3, 5, 10):
        yield cells, *(recovered(how, cells, 1 if quick else 20) for how in ("newton", "decompose"))


@columns("Poisson, with 3% bursts", "Time over the built-in family's", "Error over its")
def own_poisson(quick):
    for side in (40,) if quick else (40, 150):
        own, built_in = poisson_seconds(True, side), poisson_seconds(False, side)
        yield f"{side}³", *np.divide(own, built_in)


def beside_riemopt(side, rank):
    """Yield the name of each job, our function for it, and that of ``tucker_riemopt``."""
    import torch
    from tucker_riemopt import Tucker, TuckerRiemannian

    manifold, rng = tm.TuckerManifold((side,) * 3, rank), np.random.default_rng(0)
    x, y = manifold.random_point(), manifold.random_point()
    numbers = rng.choice(side**3, 10_000, replace=False)
    cells, values = np.unravel_index(numbers, manifold.shape), rng.normal(size=len(numbers))
    loss = tm.EntrywiseLoss(tm.Observations(cells, values, manifold.shape))
    a, b = (Tucker(torch.tensor(p.core), list(map(torch.tensor, p.factors))) for p in (x, y))
    listed, observed = torch.tensor(np.transpose(cells)), torch.tensor(values)
    problem = loss.problem(manifold)

    def fresh():  # A point remembers its singular values, and a problem its last point.
        return tm.TuckerPoint(*(part.copy() for part in x))

    yield (
        "Gradient of a loss of 10,000 cells",
        lambda: problem.riemannian_gradient(fresh()),
        lambda: TuckerRiemannian.grad(lambda t: ((t[listed] - observed) ** 2).sum() / 2, a),
    )
    yield (
        "Gradient of an inner product",
        lambda: manifold.euclidean_to_riemannian_gradient(fresh(), y),
        lambda: TuckerRiemannian.project(a, b),
    )
    ours, theirs = x + y, a + b
    yield (
        "Rounding a sum",
        lambda: tm.TuckerPoint(*ours).truncated(rank),
        lambda: theirs.round([rank] * 3),
    )
    yield (
        "Adding, then rounding",
        lambda: (x + y).truncated(rank),
        lambda: (a + b).round([rank] * 3),
    )


@columns("Job", "Shape", "Rank", "Milliseconds", "Time over `tucker_riemopt`'s")
def arithmetic(quick):
    if not all(map(importlib.util.find_spec, ("torch", "tucker_riemopt"))):
        print("Skipped: it needs PyTorch, and pip install --no-deps tucker_riemopt opt_einsum.")
        return
    for side, rank in ((100, 5),) if quick else ((100, 5), (1000, 10), (10_000, 20)):
        for job, *rivals in beside_riemopt(side, rank):
            ours, theirs = (timed(work, 3 if quick else 10)[1] for work in rivals)
            yield job, f"{side}³", rank, 1e3 * ours, ours / theirs


class AdamByHand:
    """Riemannian Adam for one cell of a tensor of order 3, in plain NumPy and with no checks."""

    def __init__(self, point, rate):
        self.rate, self.steps, self.square = rate, 0, 0.0
        self.means = [np.zeros_like(part) for part in point]

    def step(self, point, cell, slope):
        core, *factors = point
        a, b, c = (factor[index] for factor, index in zip(factors, cell, strict=True))
        parts = [slope * a[:, None, None] * b[:, None] * c]
        square, near = np.vdot(parts[0], parts[0]), core @ c
        rows = near @ b, a @ near, b @ (a @ core.reshape(len(a), -1)).reshape(len(b), -1)
        for k, (factor, index, row) in enumerate(zip(factors, cell, rows, strict=True)):
            unfolding = core.swapaxes(0, k).reshape(len(row), -1)
            solved = np.linalg.solve(unfolding @ unfolding.T, slope * row)
            column = -factor @ factor[index]
            column[index] += 1
            parts.append(column[:, None] * solved)
            square += column[index] * slope * (row @ solved)
        self.steps += 1
        self.square = 0.999 * self.square + 0.001 * square
        self.means = [0.9 * mean + 0.1 * own for mean, own in zip(self.means, parts, strict=True)]
        length = self.rate / (1 - 0.9**self.steps) * (self.square / (1 - 0.999**self.steps)) ** -0.5
        core, *factors = (own - length * mean for own, mean in zip(point, self.means, strict=True))
        for k, factor in enumerate(factors):
            root = np.linalg.cholesky(factor.T @ factor)
            factors[k] = factor @ np.linalg.inv(root).T
            core = core.reshape(len(root), -1).T @ root
        return core.reshape(point[0].shape), *factors


def adam_seconds(side, rank, count=200):
    """The time of a step of ``tm.Adam`` on one cell, and of the same step by hand."""
    manifold, rng = tm.TuckerManifold((side,) * 3, rank), np.random.default_rng(0)
    start, cells = manifold.random_point(), rng.integers(side, size=(count, 3))
    gradients = [(tm.Observations([cell], [1.0], manifold.shape),) for cell in cells]

    def run(adam, stream):
        point = start
        for arguments in stream:
            point = adam.step(point, *arguments)

    ours = timed(lambda: run(tm.Adam(manifold, 0.01), gradients), 5)[1]
    by_hand = timed(lambda: run(AdamByHand(start, 0.01), [(cell, 1.0) for cell in cells]), 5)[1]
    return ours / count, by_hand / count


@columns("Shape", "Rank", "Milliseconds a step", "Time over hand-written NumPy's")
def adam_step(quick):
    for side, rank in ((50, 3),) if quick else ((50, 3), (200, 5), (1000, 10)):
        ours, by_hand = adam_seconds(side, rank)
        yield f"{side}³", rank, 1e3 * ours, ours / by_hand
