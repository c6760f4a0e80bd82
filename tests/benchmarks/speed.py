"""Time, error and memory beside the peers: ``python -m tests.benchmarks speed``."""

import tempfile

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import tucker_manifold as tm

from . import peers, workloads
from .release import ROOT, in_fresh_process
from .report import columns, machine, peak_megabytes, timed

# The shape, the rank and the threads of each plain fit.
PLAIN = [
    ((300, 300, 300), 3, 2),
    ((300, 300, 300), 3, 1),
    ((300, 300, 300), 2, 2),
    ((300, 300, 300), 10, 2),
    ((300, 300, 300), 20, 2),
    ((20_000, 40, 30), 3, 2),
    ((30, 40, 20_000), 3, 2),
    ((70, 70, 70, 70), 3, 2),
    ((50, 50, 50), 3, 2),
]


@columns("Cores", "Threads", "Python", "NumPy", "Numba", "BLAS")
def set_up(quick):
    yield machine().values()


def planted(shape, rank, outliers=0.0):
    """Noise of 0.01, and singular values that put the best error near 1%."""
    size = np.sqrt(sum(shape))
    return tm.datasets.simulate_gaussian(
        shape, rank, outliers=outliers, singular_values=(1.5 * size, size / 2)
    )


def best_peer(fit, truth, goal):
    """The time at the loosest tolerance whose error is within 1% of ``goal``."""
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-6):
        point, seconds = timed(lambda t=tolerance: fit(t), 3)
        if truth.error(point) <= 1.01 * goal:
            break
    return seconds, truth.error(point), peak_megabytes(lambda: fit(tolerance))


@columns("Shape", "Rank", "Threads", "Ours", "TensorLy", "pyttb", "Ours / fastest peer")
def plain_fits(quick):
    import pyttb

    problems = [((100,) * 3, 3, 2)] if quick else PLAIN
    for shape, rank, threads in problems:
        truth, ranks = planted(shape, rank), [rank] * len(shape)
        data, tensor = truth.data, pyttb.tensor(truth.data)

        def ours(data=data, ranks=ranks):
            return tm.decompose(data, ranks, sparsity=0)

        with threadpool_limits(threads):
            fit, seconds = timed(ours, 5)
            goal = truth.error(fit.low_rank)
            rows = [
                (seconds, goal, peak_megabytes(ours)),
                best_peer(lambda t, x=data, r=ranks: peers.tensorly_tucker(x, r, t), truth, goal),
                best_peer(lambda t, x=tensor, r=ranks: peers.pyttb_tucker(x, r, t), truth, goal),
            ]
        cells = [f"{s:.3f} s, {e:.4f}, {m:.0f} MB" for s, e, m in rows]
        yield (
            " x ".join(map(str, shape)),
            rank,
            threads,
            *cells,
            seconds / min(rows[1][0], rows[2][0]),
        )


def fastest_peer(side):
    """The seconds of a plain fit at rank 3, on data with no outliers."""
    import pyttb

    data = workloads.gross(side, np.random.default_rng(0), 0.0)[0]
    fits = ((peers.tensorly_tucker, data), (peers.pyttb_tucker, pyttb.tensor(data)))
    return min(timed(lambda f=fit, x=own: f(x, [3] * 3, 1e-2), 7)[1] for fit, own in fits)


@columns("Work", "Seconds", "Over the peer's", "Extra MB")
def whole_fits(quick):
    side = 100 if quick else 300
    peer = fastest_peer(side)
    yield "The fastest peer's plain fit of 300³", peer, 1.0, ""
    for name, title in workloads.TITLES.items():
        with workloads.prepared(name, side) as (call, _):
            call()
            seconds = timed(call, 7)[1]
            beside = name in ("plain", "robust", "automatic", "missing", "dask")
            memory = "" if name == "dask" else peak_megabytes(call)
        yield title, seconds, seconds / peer if beside else "", memory


@columns("A first fit in a fresh process", "Seconds more")
def first_fit(quick):
    side = 120 if quick else 300
    with tempfile.TemporaryDirectory() as folder:
        compiling, _, _ = in_fresh_process(ROOT, "robust", side, NUMBA_CACHE_DIR=folder)
        loading, warm, _ = in_fresh_process(ROOT, "robust", side, NUMBA_CACHE_DIR=folder)
    yield "Loading Numba and the compiled code", loading - warm
    yield "Compiling, once", compiling - loading


@columns("Method", "Seconds", "Over ours", "Error", "Extra MB")
def robust_fits(quick):
    side = 20 if quick else 100
    truth = tm.datasets.simulate_gaussian((side,) * 3, 2, outliers=0.05)
    data, dense = truth.data, truth.low_rank.to_dense()
    methods = {
        "Ours, automatic sparsity": (lambda: tm.decompose(data, 2).predict(), 9),
        "Ours, automatic rank too": (lambda: tm.decompose(data).predict(), 1),
        **{
            f"`robust_pca`, reg_E={w}": (lambda w=w: peers.convex_rpca(data, w), 1)
            for w in (0.02, 0.03, 0.045)
        },
        "Tubal RPCA": (lambda: peers.tubal_rpca(data), 1),
        "Projected gradient descent": (
            lambda: peers.projected_descent(tm.hosvd(data, 2), data).to_dense(),
            1,
        ),
    }
    tm.decompose(data)  # This compiles.
    base = None
    for name, (work, repeats) in methods.items():
        estimate, seconds = timed(work, repeats)
        base = base or seconds
        memory = peak_megabytes(work) if seconds < 5 else "not traced"
        yield (
            name,
            seconds,
            seconds / base,
            np.linalg.norm(estimate - dense) / np.linalg.norm(dense),
            memory,
        )


def iteration(data, family, level, start):
    """The mean time of iterations 2 to 11 at the default step."""
    solver = tm.PrunedGradientDescent(
        sparse=tm.SparseComponent(level), max_iterations=11, tolerance=0
    )
    problem = tm.EntrywiseLoss(data, family).problem(tm.TuckerManifold(start.shape, start.rank))
    runs = [solver.run(problem, initial_point=start).history for _ in range(2)]
    return min((run[-1].seconds - run[1].seconds) / (len(run) - 2) for run in runs)


@columns("Work", "Seconds", "Divided by", "Ratio")
def iterations(quick):
    side = 100 if quick else 300
    truth, rng = planted((side,) * 3, 3, outliers=0.05), np.random.default_rng(0)
    data, point = truth.data, truth.low_rank
    start = tm.TuckerPoint(0.8 * point.core, point.factors)
    read, exp = timed(data.sum, 9)[1], timed(lambda: np.exp(data), 5)[1]
    plain = iteration(data, "gaussian", 0, start)
    projected = timed(lambda: peers.projected_step(start, data), 3)[1]
    yield "Gaussian, unpruned", plain, "`array.sum()`", plain / read
    yield "Projected-gradient step", projected, "our unpruned iteration", projected / plain
    for name, level in (("level 0.05", 0.05), ("automatic sparsity", "auto")):
        seconds = iteration(data, "gaussian", level, start)
        yield f"Gaussian, {name}", seconds, "`array.sum()`", seconds / read
    scale = 0.5 / point.to_dense().std()
    eta, start = scale * point.to_dense(), tm.TuckerPoint(scale * start.core, start.factors)
    draws = {
        "bernoulli": lambda: rng.logistic(eta) > 0,
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }
    for family, draw in draws.items():
        seconds = iteration(draw().astype(float), family, 0, start)
        yield family.capitalize(), seconds, "`numpy.exp`", seconds / exp


@columns("Data", "Seconds", "Extra MB", "Extra / data")
def growth(quick):
    for side in (46, 100) if quick else (139, 300):
        data = planted((side,) * 3, 3, outliers=0.05).data
        for name, array in (("float64", data), ("float32", data.astype(np.float32))):
            seconds = timed(lambda x=array: tm.decompose(x, 3), 2)[1]
            memory = peak_megabytes(lambda x=array: tm.decompose(x, 3))
            yield f"{side}³, {name}", seconds, memory, memory * 1e6 / array.nbytes


def tables(cells):
    """Tables of ``cells`` values in each shape, with the options that read them."""
    rng = np.random.default_rng(0)
    names = [[f"label {i}" for i in range(n)] for n in (cells // 20_000, 200, 100)]
    index = pd.MultiIndex.from_product(names, names=["a", "b", "c"])
    yield "Long", pd.Series(rng.normal(size=len(index)).round(4), index, name="v"), {"value": "v"}
    days = pd.date_range("2000-01-01", periods=cells // 2500).strftime("%Y-%m-%d")
    places = pd.Index([f"label {i}" for i in range(2500)], name="a")
    yield (
        "Wide, 2,500 rows",
        pd.DataFrame(rng.integers(0, 9999, (2500, len(days))), places, days),
        {},
    )
    moments = np.datetime64("2020-01-01") + rng.integers(0, 3 * 10**7, cells).astype("m8[s]")
    log = pd.Series(moments, pd.Index(rng.choice(list("abcde"), cells), name="a"), name="t")
    yield "Timestamps, cut into parts", log, {"modes": ["a", "t:date", "t:hour"]}


@columns("Table", "Values", "`read`, seconds", "`pandas.read_csv`", "Ratio")
def reading(quick):
    """Each shape of table, read by us and by pandas alone."""
    for cells in (200_000,) if quick else (500_000, 5_000_000):
        for name, frame, options in tables(cells):
            with tempfile.TemporaryDirectory() as folder:
                frame.to_csv(path := f"{folder}/table.csv")
                ours = timed(lambda p=path, o=options: tm.read(p, **o), 3)[1]
                theirs = timed(lambda p=path: pd.read_csv(p), 3)[1]
            yield name, cells, ours, theirs, ours / theirs
