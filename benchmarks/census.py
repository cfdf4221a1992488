"""What the accelerator's form would launch on an H100, read from XLA's compiled code.

It needs CUDA's compiler but no GPU. Nothing runs, so these are exact counts and not times.
"""

import math
import re
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import globopt_jax as go

from .harness import table

LANES = 4096
# The published figures of the H100 SXM, as XLA describes a device.
DEVICE = {
    "cuda_compute_capability": "{major: 9}",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
KERNELS = "fusion|custom-call|copy|sort|scatter|cholesky|triangular-solve|fft"


class Cost(NamedTuple):
    """One way through some code: counted loops in full, and open loops once.

    `steps` is the length of its outermost counted loop, and `depth` that of its open ones.
    """

    launches: int = 0
    reads: int = 0
    depth: int = 0
    steps: int = 1

    def then(self, other: "Cost") -> "Cost":
        sums = self.launches + other.launches, self.reads + other.reads
        return Cost(*sums, max(self.depth, other.depth), max(self.steps, other.steps))


def compile_for_h100(fun, *args) -> jax.stages.Compiled:
    info = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {info} }}'
    target += " runtime_version { major: 13 } dnn_version_info { major: 9 minor: 7 }"
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there) for a in args]
    with go.extend.build_for("gpu"):
        return jax.jit(fun).lower(*shapes).compile({"xla_gpu_autotune_level": 0})


def passes(hlo: str) -> list[Cost]:
    """Return the cost of a pass of a program's main loop, for each branch that it may take."""
    blocks = re.findall(r"^(ENTRY )?%?([\w.-]+) .*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL)
    lines = {entry.strip() or name: body.splitlines() for entry, name, body in blocks}

    def of_block(name: str) -> list[Cost]:
        ways = [Cost()]
        for line in lines[name]:
            ways = list({way.then(more) for more in of_instruction(line) for way in ways})
        return ways

    def of_instruction(line: str) -> list[Cost]:
        def called(*keys: str) -> list[Cost]:
            listed = re.findall(rf"(?:{'|'.join(keys)})=(\{{[^}}]*\}}|%?[\w.-]+)", line)
            return [
                way for name in re.findall(r"[\w.-]+", " ".join(listed)) for way in of_block(name)
            ]

        if re.search(rf" ({KERNELS})\(", line):
            return [Cost(launches=1)]
        if " conditional(" in line:
            arms = called("branch_computations", "true_computation", "false_computation")
            return [arm.then(Cost(reads=1)) for arm in arms]
        if trips := re.search(r' while\(.*"known_trip_count":\{"n":"(\d+)"', line):
            count = int(trips[1])
            return [
                Cost(w.launches * count, w.reads * count, w.depth, count) for w in called("body")
            ]
        if " while(" in line:
            test = called("condition")[0].then(Cost(reads=1))
            return [way.then(test)._replace(depth=way.depth + 1) for way in called("body")]
        return (
            called("to_apply", "calls") if re.search(r" (call|async-start)\(", line) else [Cost()]
        )

    loops = (ways for ways in map(of_instruction, lines["ENTRY"]) if ways[0].depth)
    return max(loops, key=max)


def tilted(problem):
    rows = {name: getattr(problem, name) for name in ("ineq", "eq")}
    rows = {name: lambda x, a, f=f: f(x) for name, f in rows.items() if f}
    fun = lambda x, a: problem.fun(x) + jnp.sum(a * x)
    return go.Problem(fun, problem.lower, problem.upper, **rows)


def jobs():
    """Yield a name, a function of one instance, and the shape of that instance."""
    fit = go.problems.get("eckerle4")
    t, y = fit.args
    rosenbrock = lambda z: jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)
    valley = go.Problem(lambda x, a: rosenbrock(x - a), [-3] * 4, [3] * 4)
    camel, hs71 = (go.problems.get(name).problem for name in ("six_hump_camel", "hs71"))

    def on(problem, solver):
        return lambda a: go.minimize(problem, solver, args=(a,)), (len(problem.lower),)

    for name, solver in [("Default", None), ("`LevenbergMarquardt`", go.LevenbergMarquardt())]:
        yield (
            f"{name}, eckerle4",
            lambda y, s=solver: go.minimize(fit.problem, s, args=(t, y)),
            y.shape,
        )
    yield "Default, six-hump camel", *on(tilted(camel), None)
    yield "Default, Rosenbrock 4", *on(valley, None)
    for name in (
        "BFGS LBFGS ConjugateGradient Newton DifferentialEvolution CMAES RealBiasedGA BinaryGA "
        "SimulatedAnnealing SimpleEvolution"
    ).split():
        yield f"`{name}`, Rosenbrock 4", *on(valley, getattr(go, name)())
    yield "Default, hs71", *on(tilted(hs71), None)
    yield "`SQP`, hs71", *on(tilted(hs71), go.SQP())
    yield "`Direct`, six-hump camel", *on(tilted(camel), go.Direct())


def solvers() -> None:
    rows = []
    for name, solve, shape in jobs():
        began = time.perf_counter()
        ways = passes(compile_for_h100(jax.vmap(solve), np.zeros((LANES, *shape))).as_text())
        seconds = f"{time.perf_counter() - began:.0f} s"
        # Shorter loops are not a phase's own, but lie within the bookkeeping of any pass.
        repeating = [way for way in ways if way.steps >= 4]
        dearest = max(repeating, key=lambda way: way.launches / way.steps)
        screening = max((way.launches for way in ways if way not in repeating), default="")
        launches, reads = dearest.launches, max(way.reads / way.steps for way in repeating)
        each = f"{launches / dearest.steps:.1f} ({launches} in {dearest.steps})", f"{reads:.2g}"
        rows.append([name, max(way.depth for way in ways), *each, screening, seconds])
    header = ["", "Nested open loops", "Launches a step", "Reads a step", "Screening", "Compiling"]
    table(f"Compiled for an H100, {LANES:,} lanes: the dearest phase that repeats", header, rows)


def proof_jobs():
    """Yield a name, a problem, and the shape of its `args` with an axis for any lanes."""
    camel, hs71 = (tilted(go.problems.get(name).problem) for name in ("six_hump_camel", "hs71"))
    yield "Six-hump camel", camel, (LANES, 2)
    yield "Six-hump camel, alone", camel, (2,)
    for points in (24, 240):
        t = np.linspace(0, 4, points)
        decay = lambda x, y, t=t: x[0] * jnp.exp(-x[1] * t) + x[2] - y
        fit = go.LeastSquares(decay, [0, 0, -1], [5, 5, 1])
        yield f"Decay with an offset, {points} points", fit, (LANES, points)
    yield "hs71", hs71, (LANES, 4)


def proofs(jobs=None) -> None:
    rows = []
    for name, problem, shape in jobs or proof_jobs():
        prove = lambda a, problem=problem: go.minimize(problem, go.IntervalSearch(), args=(a,))
        began, lanes = time.process_time(), math.prod(shape[:-1])
        code = compile_for_h100(jax.vmap(prove) if shape[:-1] else prove, np.zeros(shape))
        seconds, ways = f"{time.process_time() - began:.0f} s", passes(code.as_text())
        launches = max(way.launches / way.steps for way in ways)
        reads = max(way.reads / way.steps for way in ways if way.steps > 1)
        memory = f"{code.memory_analysis().temp_size_in_bytes / lanes / 2**10:,.0f} KiB"
        rows.append([name, f"{lanes:,}", f"{launches:.0f}", f"{reads:.2g}", memory, seconds])
    header = ["", "Proofs", "Launches a step", "Reads a step", "Memory for each", "Compiling, CPU"]
    table("Proofs compiled for an H100: the dearest step", header, rows)


def run() -> None:
    solvers()
    proofs()
