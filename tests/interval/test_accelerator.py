"""The forms that programs and pools take on an accelerator, against those of a CPU."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import globopt_jax as go
from globopt_jax._api.minimize import make_job
from globopt_jax._backend.entrywise import entrywise
from globopt_jax._backend.fence import fence
from globopt_jax._engine.split.tables import alone
from globopt_jax.interval import Interval
from globopt_jax.interval._contractors.frontier import Boxes, Frontier, bisect
from globopt_jax.interval._programs import contact, forms, straight
from globopt_jax.interval._programs import operations as ops
from globopt_jax.interval._programs.code import Routine, is_fixed, translate
from globopt_jax.interval._programs.dataflow import Dataflow
from globopt_jax.interval._programs.graph import Graph, Operation
from globopt_jax.interval._programs.grouped import Grouped, group
from globopt_jax.interval._programs.padding import Machine, assemble_padded
from globopt_jax.interval._programs.program import assemble

from .test_search import check_random_problems

CAMEL_MINIMUM = -1.0316284534898774


def camel(x, shift):
    a, b = x - shift
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


HUMPS = go.Problem(camel, [-3, -3], [3, 3])


def formula(a, b, k, exp):
    return exp(k * a) * b - a * a / (3 + b * b)


def enclosures(k):
    """A natural and a mean-value form, an input and a datum that pass through, and their graph."""
    graph = Graph()
    x, (datum,) = graph.inputs(2), graph.leaves(k[None])
    f = forms.Function(formula(*x, datum, ops.EXP), graph.one, x)
    return graph, Routine(x, [f.value, forms.mean_value(f, forms.midpoint(x)), x[1], datum])


def assembled(k, in_driver=False):
    return assemble(*enclosures(k), in_driver=in_driver)[0]


def padded(k):
    graph, routine = enclosures(k)
    machine = Machine(frozenset(), 16)
    bundle = assemble_padded(graph, (Routine((), ()), machine), [(routine, machine)], ())
    return bundle.programs[0].replace(fixed=bundle.run_setup(Interval(np.zeros((0, 1))))[1][0])


@pytest.mark.parametrize(
    ("make", "kind"),
    [(lambda k: assembled(k, True), straight.Straight), (assembled, Grouped), (padded, Grouped)],
    ids=["straight", "grouped", "padded"],
)
def test_each_machine_holds_the_exact_values_and_agrees_with_the_cpu(make, kind):
    rng = np.random.default_rng(0)
    data, points = rng.normal(size=3), rng.normal(size=(3, 2, 40))
    reach = 10.0 ** rng.uniform(-20, 0, (2, *points.shape))
    boxes = Interval(points - reach[0], points + reach[1])

    def run(k, box):
        program = make(k)
        assert isinstance(program.machine, kind)
        return program(box)

    with go.extend.build_for("gpu"):
        found = jax.device_get(jax.jit(jax.vmap(run))(data, boxes))
    expected = jax.device_get(_on_cpu(data, boxes))
    np.testing.assert_allclose(found.lower, expected.lower, 1e-14, 1e-14)
    np.testing.assert_allclose(found.upper, expected.upper, 1e-14, 1e-14)
    with mpmath.workprec(200):
        for lane, box in np.ndindex(3, 40):
            exact = formula(*map(mpmath.mpf, (*points[lane, :, box], data[lane])), mpmath.exp)
            assert max(found.lower[lane, :2, box]) <= exact <= min(found.upper[lane, :2, box])


_on_cpu = jax.jit(jax.vmap(lambda k, box: assembled(k)(box)))


def random_code(rng):
    graph, unknown = Graph(), Operation("unknown", lambda *operands: operands[0])
    nodes = [*graph.inputs(3), graph.constant(2.5)]
    kinds = [(ops.EXP, 1), (ops.MIDPOINT, 1), (ops.MAX, 2), (ops.SELECT, 3), (unknown, 2)]
    for _ in range(rng.integers(1, 200)):
        operation, arity = kinds[rng.integers(len(kinds))]
        nodes.append(operation(*(nodes[i] for i in rng.integers(len(nodes), size=arity))))
    outputs = [nodes[i] for i in rng.integers(len(nodes), size=20)]
    return translate(Routine(nodes[:3], outputs), (), is_fixed)


@pytest.mark.parametrize("seed", range(20))
def test_grouped_code_computes_the_same_expressions(seed):
    """Both are run on symbols: equal expressions get equal numbers."""
    code, symbols = random_code(np.random.default_rng(seed)), {}
    arities = [rule.arity for rule in code.rules]

    def run(code, passes):
        registers = [("loaded", i) for i in range(code.registers)]
        for rows in passes:
            terms = [(op, *(registers[a] for a in row[: arities[op]])) for op, *row in rows]
            assert len({row[-1] for row in rows}) == len(rows)
            for row, term in zip(rows, terms, strict=True):
                registers[row[-1]] = symbols.setdefault(term, len(symbols))
        return [registers[a] for a in code.outputs]

    grouped, machine = group(code, (1 + seed % 3,) * len(arities) if seed % 2 else None)
    opcodes, passes = (
        np.repeat(range(len(arities)), machine.slots),
        [[] for _ in range(machine.passes)],
    )
    for place, *row in grouped.instructions.tolist():
        number, slot = divmod(place - 1, len(opcodes))
        passes[number].append((opcodes[slot], *row))
    assert run(grouped, passes) == run(code, [[row] for row in code.instructions.tolist()])


def test_a_chosen_number_is_read_only_after_it_has_passed_through_memory():
    flow, checked = Dataflow.of(random_code(np.random.default_rng(0))), 0
    names = [rule.operation.name for rule in flow.rules]
    layer_of = {value: i for i, layer in enumerate(straight.layers(flow)) for value in layer}
    for value, step in flow.numbered.items():
        for operand in layer_of.keys() & step.operands:
            chosen = names[flow.numbered[operand].opcode] in ("midpoint", "unknown")
            assert layer_of[value] >= layer_of[operand] + chosen
            checked += chosen
    assert checked > 10


def test_a_slope_and_its_remainder_read_one_copy_of_their_weight():
    a, b = Graph().inputs(2)
    weight = ops.EXP(a)
    outputs = [contact.MODERATE(weight), contact.WITH_REST(weight, a, b)]
    flow = Dataflow.of(translate(Routine([a, b], outputs), [], is_fixed))
    assert straight.layers(flow) == [[flow.first], list(flow.outputs)]


def test_lanes_keep_the_same_pool_as_a_cpu_core():
    """The pool outgrows the window of `raise_best`, and many chunks of a purge."""
    rng, steps, width = np.random.default_rng(0), 150, 6
    lower = rng.integers(-9, 9, (steps, 2, width)).astype(float)
    bounds = np.where(
        rng.random((steps, width)) < 0.2, np.inf, rng.integers(50, size=(steps, width))
    )
    batches = Boxes(Interval(lower, lower + 5), rng.random(lower.shape), bounds, -bounds)
    limits = np.where(rng.random(steps) < 0.05, 49 - np.arange(steps) / 10, np.inf)

    def step(frontier, given):
        boxes, limit, number = given
        frontier = frontier.purge(width, limit, limit < np.inf).push(boxes)
        parents, frontier = frontier.raise_best(3, number % 7 > 0).pop(3, number % 4)
        children = bisect(parents, width, jnp.int32(width), (False, True))
        return frontier, (frontier.count, jnp.where(children.present[:, None], children.rows(), 0))

    def run(platform):
        start = Frontier.empty(Interval(np.zeros(2)), steps * width, width)
        given = batches, limits, np.arange(steps, dtype=np.int32)
        with go.extend.build_for(platform):
            return jax.device_get(jax.jit(lambda: jax.lax.scan(step, start, given))())

    (serial, expected), (lanes, found) = run("cpu"), run("gpu")
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    np.testing.assert_array_equal(*(f.pool.rows[: f.count] for f in (serial, lanes)))
    assert serial.count > 3 * 32 and np.any(np.diff(expected[0]) < -10)


def algebra(matrix, x, flags):
    """Of shapes [2, 3, columns], [3, columns] and [3, 1]."""
    square = jnp.concatenate([matrix, np.eye(3)[:1, :, None] - x])
    swept = fence(jnp.swapaxes(square, 0, 1)[1:] * jnp.where(flags, x, 0.5))
    chosen = jnp.arange(3)[:, None] == jnp.sum(x > 0, axis=0)
    extremes = jnp.stack([jnp.max(swept, axis=(0, 1)), jnp.min(square[1], axis=0)])
    return jnp.sqrt(abs(jnp.sum(swept, axis=1))) / extremes, jnp.any(chosen & flags, axis=0)


@pytest.mark.parametrize("unknown", [False, True])
def test_algebra_is_written_out_by_entry_unless_an_operation_is_unknown(unknown, accelerator):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(4, 2, 3, 7)), rng.normal(size=(4, 3, 7)), rng.random((4, 3, 1)) < 0.5
    plain = lambda matrix, x, flags: algebra(matrix, jnp.cumsum(x, 0) if unknown else x, flags)
    written = jax.jit(jax.vmap(lambda *given: entrywise(plain, *given))).trace(*inputs)
    names = {equation.primitive.name for equation in written.jaxpr.eqns}
    assert ("reduce_sum" in names) == unknown
    found, expected = written.lower().compile()(*inputs), jax.jit(jax.vmap(plain))(*inputs)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-12)
    np.testing.assert_array_equal(found[1], expected[1])


def sizes_alone(problem, solver, platform="gpu", args=()):
    job = make_job(problem, solver, args, None, np.zeros(2, np.uint32), None, None)
    with go.extend.build_for(platform):
        limits = alone(job).solver._limits(job.task)
    return limits.width, limits.capacity


def test_a_single_proof_fills_the_device_unless_its_sizes_were_chosen():
    args = (np.zeros(2),)
    assert sizes_alone(HUMPS, go.IntervalSearch(), args=args) == (4096, 2**18)
    assert sizes_alone(HUMPS, go.IntervalSearch(), "cpu", args) == (32, 2048)
    assert sizes_alone(HUMPS, go.IntervalSearch(capacity=99), args=args) == (32, 99)
    assert sizes_alone(HUMPS, go.IntervalSearch(boxes_per_step=8), args=args) == (8, 2048)
    # Long data fill it with fewer boxes.
    fit = go.LeastSquares(lambda x, y: x - y, 0.0, 1.0)
    assert sizes_alone(fit, go.IntervalSearch(), args=(np.zeros(20_000),))[0] == 256


@pytest.mark.slow
@pytest.mark.parametrize("batched", ["vmap", "split", "refilled"])
def test_a_batch_of_proofs_is_true_and_takes_the_steps_of_a_cpu(batched):
    shifts, solver = np.random.default_rng(0).uniform(-0.3, 0.3, (5, 2)), go.IntervalSearch()
    prove = lambda shift: go.minimize(HUMPS, solver, args=(shift,))
    with go.extend.build_for("gpu"):
        if batched == "vmap":
            lanes = jax.jit(jax.vmap(prove))(shifts)
        else:
            width = 2 if batched == "refilled" else None
            lanes = go.minimize_batch(HUMPS, solver, args=(shifts,), batch_size=width)
    assert lanes.certified.all()
    assert np.all((lanes.lower_bound <= CAMEL_MINIMUM) & (lanes.fun >= CAMEL_MINIMUM - 1e-15))
    np.testing.assert_allclose(lanes.nfev, [prove(shift).nfev for shift in shifts], rtol=0.1)


@pytest.mark.slow
def test_random_problems_with_random_budgets_and_a_tiny_pool(accelerator):
    results = check_random_problems(go.IntervalSearch(capacity=12, all_minimizers=True), 100)
    for status in (go.Status.OPTIMAL, go.Status.MAX_EVALS, go.Status.CAPACITY):
        assert np.any(results.status == status)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_a_hard_proof_takes_thousands_of_boxes_a_step(transform, accelerator):
    """Every point of a circle is a minimizer, and first-order tests must cover it closely."""
    ring = go.Problem(lambda x, r: (x @ x) ** 2 - 2 * r * x @ x, [-2, -2], [2, 2])
    solver = go.IntervalSearch(tests=("mean_value",))
    proof = transform(lambda r: go.minimize(ring, solver, args=(r,)))(1.5)
    assert proof.certified and proof.lower_bound <= -2.25 <= proof.fun
    assert proof.nfev / proof.nit > 2000


@pytest.mark.slow
def test_roots_are_those_of_a_cpu(accelerator):
    found = go.interval.roots(jnp.sin, -1.0, 7.0)
    assert found.complete and found.count == 3 and found.unique[:3].all()
    assert np.all(np.abs(found.lower[:3] - np.pi * np.arange(3)) < 1e-9)
