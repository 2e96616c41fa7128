"""Changes that a later JAX may bring. Each gives the right answer or a clear refusal."""

import logging
import sys
from functools import partial

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.extend.core import Jaxpr

import gnep_jax as gnep
from gnep_jax._backends import choice, linear_map, xla
from gnep_jax._backends.llvm import handler, machine
from gnep_jax._backends.numpy import program
from gnep_jax._jaxpr import fresh_arrays, new_operations, transformations
from gnep_jax._jaxpr.probes import Probe
from tests.jaxpr.test_stale_arrays import GAMES, held

pytestmark = pytest.mark.usefixtures("fresh_programs")

CAPS = np.array([0.5, 1.0])
ANSWERS = [[0.5, 0], [0.75, 0.25]]


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    """Every probe runs again, and its verdict is forgotten afterwards."""
    for module in (choice, fresh_arrays, linear_map, transformations, xla):
        for probe in (value for value in vars(module).values() if isinstance(value, Probe)):
            monkeypatch.setattr(probe, "verdict", None)


def share():
    players = [gnep.Player(lambda x: (x[0] - 1) ** 2), gnep.Player(lambda x: (x[1] - 0.5) ** 2)]
    return gnep.Game(players, shared_ineq=lambda x, cap: x[0] + x[1] - cap)


def assert_said_once(caplog, words):
    (record,) = (record for record in caplog.records if record.levelno >= logging.WARNING)
    assert words in record.getMessage() and jaxlib.__version__ in record.getMessage()
    caplog.clear()


def test_every_probe_passes_here():
    assert choice.interprets and choice.compiles_natively and choice.may_call_native_code()
    assert xla._puts_quickly and linear_map._is_transposed_by_jax and fresh_arrays._is_fresh
    assert transformations._reads_trace_state and transformations._joins_lanes


def test_an_unknown_release_keeps_every_tuned_path(monkeypatch, compilations, caplog):
    monkeypatch.setattr(jaxlib, "__version__", "0.12.99")
    game = share()
    with caplog.at_level(logging.INFO, "gnep_jax"):
        np.testing.assert_allclose(gnep.solve(game, args=1.0).flat, ANSWERS[1], atol=1e-8)
        np.testing.assert_allclose(gnep.sweep(game, CAPS).flat, ANSWERS, atol=1e-8)
    assert {event for event in compilations if "backend" in event} == {machine._EVENT}
    assert "Native code passed its test" in caplog.text and "0.12.99" in caplog.text
    program = jax.jit(lambda cap: gnep.solve(game, args=cap).flat).lower(1.0)
    assert "custom_call @gnep_jax_" in program.as_text()


def test_without_the_accessors_that_jax_has_marked_for_deletion(monkeypatch):
    def gone(self, *_):
        raise AttributeError("deleted")

    def unless_ours(original):
        """JAX itself still uses them."""

        def accessor(self, *inputs):
            is_ours = sys._getframe(1).f_globals["__name__"].startswith("gnep_jax")
            return (gone if is_ours else original)(self, *inputs)

        return accessor

    if hasattr(Jaxpr, "jaxpr"):
        monkeypatch.setattr(Jaxpr, "jaxpr", property(unless_ours(Jaxpr.jaxpr.fget)))
        monkeypatch.setattr(Jaxpr, "__init__", _without_pairs(Jaxpr.__init__))
    monkeypatch.delattr(jax.extend.core, "find_top_trace")
    data = np.array([1.0, 2.0])

    def cost(i, x, a):
        price = jax.lax.scan(lambda s, v: (s + jax.lax.stop_gradient(v), None), 0.0, x[0])[0]
        return x[0][i] * (price - a) + jax.nn.relu(x[0][i]) ** 2 * jnp.asarray(data)[i] / 2

    game = gnep.Game([gnep.Group(2, cost)], shared_ineq=lambda x: x[0].sum() - 9)
    np.testing.assert_allclose(gnep.solve(game, args=5.0).flat, [2, 1], atol=1e-8)
    np.testing.assert_allclose(gnep.sweep(game, np.array([2.5])).flat, [[1, 0.5]], atol=1e-8)
    slope = jax.grad(lambda a: gnep.solve(game, args=a).flat[0])(5.0)
    assert slope == pytest.approx(0.4)


def _without_pairs(build):
    """`ClosedJaxpr(jaxpr, constants)` is marked for deletion too."""

    def __init__(self, *inputs, **named):
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("gnep_jax")
        assert not (is_ours and inputs and isinstance(inputs[0], Jaxpr))
        build(self, *inputs, **named)

    return __init__


@pytest.mark.parametrize("name", GAMES)
def test_without_the_converter_of_arrays_no_old_value_is_used(name, monkeypatch, caplog):
    monkeypatch.setattr(fresh_arrays, "_canonicalize", None)
    target = np.array([1.0, 2.0])
    _program = held(target)
    target[:] = 1 / 3, 6
    with jax.enable_x64(False), pytest.raises(RuntimeError, match=r"old values.*jax_enable_x64"):
        gnep.solve(GAMES[name](target))
    try:
        np.testing.assert_allclose(gnep.solve(GAMES[name](target), tol=1e-12).flat, target, 1e-11)
    except RuntimeError as error:
        assert "old values" in str(error)
    np.testing.assert_allclose(gnep.solve(share(), args=1.0).flat, ANSWERS[1], atol=1e-8)
    assert_said_once(caplog, "Reading NumPy arrays afresh is off")


def test_with_another_way_to_put_arrays_on_a_device(monkeypatch, caplog):
    monkeypatch.setattr(xla, "_put_on_devices", lambda arrays, *, devices: None)
    sol = gnep.solve(share(), args=1.0)
    assert isinstance(jax.jit(lambda: sol.flat)(), jax.Array)
    with jax.enable_x64(False):
        assert sol.x[0].dtype == sol.flat.dtype == np.float64
    np.testing.assert_allclose(sol.flat, ANSWERS[1], atol=1e-8)
    assert_said_once(caplog, "make JAX arrays is off")


@pytest.mark.parametrize("change", ["renamed", "hidden"])
def test_with_other_names_for_traces(change, request, monkeypatch, caplog, tmp_path):
    if change == "renamed":
        outside = jax._src.core.EvalTrace
        request.addfinalizer(partial(setattr, outside, "__name__", outside.__name__))
        outside.__name__ = "Renamed"
    else:
        monkeypatch.setattr(transformations, "_trace_state", None)
    game = share()
    np.testing.assert_allclose(gnep.sweep(game, CAPS, checkpoint=tmp_path).flat, ANSWERS, atol=1e-8)
    for function in (lambda c: gnep.solve(game, args=c), lambda c: gnep.sweep(game, c[None])[0]):
        np.testing.assert_allclose(jax.vmap(function)(CAPS).flat, ANSWERS, atol=1e-8)
    if change == "hidden":
        assert_said_once(caplog, "current trace is off")


def test_an_interpreter_that_misreads_a_loop_is_not_used(monkeypatch, caplog):
    scan = program._CONTROL["scan"]

    def forwards(owner, eqn, *places):
        return scan(owner, eqn.replace(params=eqn.params | {"reverse": False}), *places)

    monkeypatch.setitem(program._CONTROL, "scan", forwards)

    def cost(x):
        return (
            x[0] - jax.lax.scan(lambda s, v: (s * v + 1, s), x[0] * 0, CAPS, reverse=True)[0]
        ) ** 2

    assert gnep.solve(gnep.Game([gnep.Player(cost)])).flat == pytest.approx(1.5)
    assert_said_once(caplog, "NumPy interpreter is off")


def test_an_unknown_interface_of_xla_is_tried_only_on_request(monkeypatch, caplog):
    monkeypatch.setattr(handler, "_KNOWN_INTERFACES", ())
    assert choice.compiles_natively
    assert not choice.may_call_native_code() and not choice.may_call_native_code()
    assert_said_once(caplog, "GNEP_JAX_TUNED=1 would try it")
    monkeypatch.setenv("GNEP_JAX_TUNED", "1")
    monkeypatch.setattr(choice._xla_calls_native_code, "verdict", None)
    assert choice.may_call_native_code()


def test_where_llvm_cannot_run(monkeypatch, caplog):
    monkeypatch.setattr(machine, "_llvm", lambda: __import__("no_such_library"))
    game = share()
    for _ in range(12):
        np.testing.assert_allclose(gnep.solve(game, args=1.0).flat, ANSWERS[1], atol=1e-8)
    np.testing.assert_allclose(gnep.sweep(game, CAPS).flat, ANSWERS, atol=1e-8)
    assert_said_once(caplog, "Native code is off")


@pytest.mark.slow
def test_with_no_way_to_define_operations_or_to_see_across_lanes(monkeypatch, caplog):
    monkeypatch.setattr(new_operations, "_mlir", None)
    monkeypatch.setattr(transformations, "_unvmap_any", None)
    monkeypatch.setattr(linear_map, "_primitive", linear_map._primitive.__wrapped__)
    game = gnep.Game([gnep.Player(lambda x, a: jnp.sum((x[0] - a) ** 2), 150)])
    slope = jax.grad(lambda a: gnep.solve(game, args=a).flat.sum())(np.ones(150))
    np.testing.assert_allclose(slope, 1, atol=1e-8)
    game = gnep.Game([gnep.Group(30, lambda i, x, a: x[0][i] * (x[0].sum() - a))])
    flat = jax.jit(jax.vmap(lambda a: gnep.solve(game, args=a).flat))(np.array([31.0, 62.0]))
    np.testing.assert_allclose(flat[:, 0], [1, 2], atol=1e-8)
    assert "large game in NumPy is off" in caplog.text and "under vmap is off" in caplog.text
    caplog.clear()
