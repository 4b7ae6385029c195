"""Other ways to do the job, each at its best settings and on all cores. A missing peer raises ImportError."""

import ctypes
import functools
import multiprocessing
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from problem import CHECKED, CORES, INITIAL, TIMES, Contender, error_of, fastest, members, slopes, timed, true_gradients
from quick import few, tried

TOLERANCES = (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13)


def on_threads(function, parts):
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(function, parts))


def loosest(error_at, limit):
    """The loosest tolerance whose error is within the limit."""
    return next(tolerance for tolerance in TOLERANCES if tolerance <= 100 * limit and error_at(tolerance) <= limit)


@functools.cache
def _c_solver(group):
    if not shutil.which("cc"):
        raise ImportError("no C compiler")
    flags = f"-O3 -march=native -ffp-contract=fast -fopenmp -shared -fPIC -DGROUP={group}".split()
    with tempfile.TemporaryDirectory() as folder:
        if subprocess.run(["cc", *flags, Path(__file__).with_name("baseline.c"), "-o", f"{folder}/c.so"]).returncode:
            raise ImportError("no C compiler with OpenMP")
        function = ctypes.CDLL(f"{folder}/c.so").solve
    whole, pointer = ctypes.c_long, ctypes.c_void_p
    function.argtypes = [whole, pointer, whole, ctypes.c_double, pointer, whole, pointer]

    def solve(values, counts):
        paths = np.empty((len(counts), 4, CHECKED))
        function(
            values.shape[1],
            values.ctypes.data,
            len(counts),
            50 / len(counts),
            counts.ctypes.data,
            CHECKED,
            paths.ctypes.data,
        )
        return paths

    return solve


@functools.cache
def _least_steps(limit):
    """Steps for each unit of time, taken away one by one for as long as the checked members stay within the limit."""
    counts, values = np.full(50, int(32 * (1e-6 / limit) ** 0.25)), members(CHECKED)
    for _ in range(counts[0]):
        for index in np.flatnonzero(counts > 1)[::-1]:
            fewer = counts - (np.arange(50) == index) * max(counts[index] // 10, 1)
            counts = fewer if error_of(_c_solver(2)(values, fewer)) <= limit else counts
    return counts


def c(limit=None):
    """With no limit of error, 1,000 steps. Its states never leave the cache, which favours it."""
    counts, count = (np.array([1000]), 96 * 8000) if limit is None else (_least_steps(limit), 96 * 30_000)
    values = members(few(count))
    runs = {group: functools.partial(_c_solver(group), values, counts) for group in tried(2, 3, 4)}
    return fastest(
        Contender(timed(values.shape[1], run), error_of(run()), f"{counts.sum()} steps, {g} vectors")
        for g, run in runs.items()
    )


def numba():
    from llvmlite import binding

    # Without this, LLVM holds itself to 256-bit vectors on Intel's processors.
    os.environ.setdefault("NUMBA_CPU_FEATURES", binding.get_host_cpu_features().flatten() + ",-prefer-256-bit")
    import numba

    field = numba.njit(slopes, inline="always")

    @numba.njit(inline="always")
    def along(y, h, k):
        return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3]

    @numba.njit(fastmath=True, nogil=True)
    def solve(values, h):
        ends, work = np.empty((4, values.shape[1])), np.empty(12 * 128)
        for first in range(0, values.shape[1], 128):
            for row in range(12):
                for i in range(128):
                    work[128 * row + i] = INITIAL[row] if row < 4 else values[row - 4, first + i]
            for _ in range(1000):
                # Fixed offsets into one array let LLVM see that the loop over members vectorises.
                for i in range(128):
                    y = work[i], work[128 + i], work[256 + i], work[384 + i]
                    p = work[512 + i], work[640 + i], work[768 + i], work[896 + i]
                    p8 = p + (work[1024 + i], work[1152 + i], work[1280 + i], work[1408 + i])  # noqa: RUF005
                    k1 = field(y, p8)
                    k2 = field(along(y, h / 2, k1), p8)
                    k3 = field(along(y, h / 2, k2), p8)
                    total = along(along(along(k1, 2.0, k2), 2.0, k3), 1.0, field(along(y, h, k3), p8))
                    work[i], work[128 + i], work[256 + i], work[384 + i] = along(y, h / 6, total)
            ends[:, first : first + 128] = work[:512].reshape(4, 128)
        return ends

    count = few(128 * 1500)
    parts = [members(count)] * CORES
    run = functools.partial(on_threads, lambda part: solve(part, 0.05), parts)
    return Contender(timed(count * CORES, run), error_of(run()[0][None]), "128 members in the inner loop")


def _batched(function, error, setting, count, *more):
    """A JAX function of one member, under jit and vmap, in batches of the best size."""
    import jax

    compiled, found = jax.jit(jax.vmap(function, (1, *(None for _ in more)), -1)), []
    sizes = tried(512, 4096) if jax.default_backend() == "cpu" else (2**18,)

    def call(part):
        return compiled(part, *more).block_until_ready()

    for size in sizes:
        parts = [members(size)] * max(few(count) // size, CORES)
        turn = timed(size * len(parts), functools.partial(on_threads, call, parts))
        found.append(Contender(turn, error(call(parts[0])), f"{setting}batches of {size}"))
    return fastest(found)


def vmap_member(p):
    """What a JAX user would write first: a scan over a state vector."""
    import jax
    import jax.numpy as jnp

    def field(y):
        return jnp.stack(slopes(y, p))

    def step(y, _, h=0.05):
        k1 = field(y)
        k2 = field(y + h / 2 * k1)
        k3 = field(y + h / 2 * k2)
        return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(y + h * k3)), None

    return jax.lax.scan(step, jnp.asarray(INITIAL), length=1000)[0][None]


def vmap():
    return _batched(vmap_member, error_of, "", 32768)


def _diffrax_member(p, tolerance, saved):
    import diffrax
    import jax.numpy as jnp

    term, start = diffrax.ODETerm(lambda t, y, p: slopes(y, p)), tuple(INITIAL)
    control = diffrax.ConstantStepSize() if tolerance is None else diffrax.PIDController(tolerance, tolerance)
    options = {"saveat": diffrax.SaveAt(ts=TIMES) if saved else diffrax.SaveAt(t1=True), "stepsize_controller": control}
    solution = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 50, 0.05, start, p, adjoint=diffrax.ForwardMode(), throw=False, **options
    )
    return jnp.stack(solution.ys, axis=1)


def _diffrax_states(p, tolerance):
    return _diffrax_member(p, tolerance, True)


def diffrax(limit=None, gradients=False):
    import jax

    if limit is None:
        return _batched(lambda p: _diffrax_member(p, None, False), error_of, "Tsit5, ", 4096)
    function, error = _diffrax_states, error_of
    if gradients:
        function = jax.jacfwd(lambda p, tolerance: _diffrax_member(p, tolerance, False)[0])

        def error(result):
            return float(np.abs(np.asarray(result)[..., :CHECKED] - true_gradients()).max())

    trial = jax.jit(jax.vmap(function, (1, None), -1))
    tolerance = loosest(lambda each: error(trial(members(512), each)), limit)
    return _batched(function, error, f"Tsit5, tolerance {tolerance:g}, ", 8192, tolerance)


def heyoka(limit):
    import heyoka

    y = heyoka.make_vars("S", "E", "I", "V")
    system = list(zip(y, slopes(y, [heyoka.par[index] for index in range(8)]), strict=True))

    def solver(size, tolerance, wide=False):
        start, grid = np.repeat(INITIAL[:, None], size, 1), np.repeat(np.append(0, TIMES)[:, None], size, 1)
        integrator = heyoka.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True, force_avx512=wide)

        def solve(values):
            paths = []
            for first in range(0, values.shape[1], size):
                integrator.set_time(0.0)
                integrator.state[:], integrator.pars[:] = start, values[:, first : first + size]
                result = integrator.propagate_grid(grid)[1]
                paths += [result[1:]] * (first < CHECKED)
            return np.concatenate(paths, axis=2)

        return solve

    tolerance = loosest(lambda each: error_of(solver(8, each)(members(CHECKED))), limit)
    values, found = members(few(2**15)), []
    for size, wide in tried((16, True), (32, False), (32, True), (64, True)):
        run = functools.partial(
            on_threads, lambda solve: solve(values), [solver(size, tolerance, wide) for _ in range(CORES)]
        )
        found.append(
            Contender(
                timed(CORES * values.shape[1], run),
                error_of(run()[0]),
                f"tolerance {tolerance:g}, batch {size}{', AVX-512 allowed' * wide}",
            )
        )
    return fastest(found, limit)


def scipy_paths(values, tolerance, times=TIMES):
    from scipy.integrate import odeint

    def field(y, t, p):
        return slopes(y.tolist(), p)

    paths = [
        odeint(field, INITIAL, np.append(0, times), (p,), rtol=tolerance, atol=tolerance) for p in values.T.tolist()
    ]
    return np.stack(paths, axis=2)[1:]


@functools.cache
def processes():
    return ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))


def scipy(limit):
    values = members(CHECKED)
    tolerance = loosest(lambda each: error_of(scipy_paths(values, each)), limit)
    turn = timed(CORES * CHECKED, lambda: list(processes().map(scipy_paths, [values] * CORES, [tolerance] * CORES)))
    return fastest([Contender(turn, error_of(scipy_paths(values, tolerance)), f"LSODA, tolerance {tolerance:g}")])
