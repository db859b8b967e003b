"""`Model.to_pde`, the operator "fickian" and the solver "spatialri", inside py-pde."""

import math

import numba
import numpy as np
import pde
import pytest
import sympy
from scipy.integrate import solve_ivp

import spatialri as sr
from spatialri import pypde

LINE = pde.CartesianGrid([[0, 2]], 40)
START = ["0.5 + 0.4*sin(3*x + 1)", "0.5 + 0.4*cos(5*x)"]


class Harassment(sr.Term):
    """A user's own term, with a function that is not smooth."""

    cost = sr.Parameter(1.0, "loss of births per heterospecific")

    def birth_factor(self, focal):
        return sympy.exp(-focal.cost * focal.heterospecifics)

    def mobility(self, focal):
        return 0.01 * sympy.Max(focal.heterospecifics - 0.5, 0)


HARASSED = sr.catalogue.get("dieckmann-neutral", m=0.01) + Harassment(cost=(0.3, 0.8))


def harassed_rate(densities, spacing):
    """The same model by hand, on a line with reflecting ends."""
    others = densities[::-1]
    growth = np.exp(-np.array([[0.3], [0.8]]) * others) - densities.sum(axis=0)
    mobility = 0.01 + 0.01 * np.maximum(others - 0.5, 0)
    flux = (mobility[:, 1:] + mobility[:, :-1]) / 2 * np.diff(densities) / spacing
    return densities * growth + np.diff(flux, prepend=0, append=0) / spacing


@pytest.fixture(scope="module")
def equation():
    return HARASSED.to_pde()


@pytest.fixture
def fields():
    return pypde.initial_fields(HARASSED, LINE, START)


@pytest.fixture(scope="module")
def solution():
    """The densities at t = 0, 0.5 and 1."""

    def rate(t, flat):
        return harassed_rate(flat.reshape(2, -1), 0.05).ravel()

    start = pypde.initial_fields(HARASSED, LINE, START).data.ravel()
    solved = solve_ivp(rate, (0, 1), start, t_eval=[0, 0.5, 1], rtol=1e-10, atol=1e-12)
    return solved.y.T.reshape(3, 2, -1)


def test_a_users_own_term_gets_the_equation(equation, fields):
    assert isinstance(equation, pde.PDEBase)
    rate = equation.evolution_rate(fields)
    np.testing.assert_allclose(rate.data, harassed_rate(fields.data, 0.05), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("euler", {"dt": 0.002}),
        ("runge-kutta", {"dt": 0.02}),
        ("crank-nicolson", {"dt": 0.02}),
        ("scipy", {"rtol": 1e-6}),
        ("spatialri", {}),
    ],
)
def test_solvers_trackers_and_storages_accept_it(equation, fields, solution, solver, options):
    storage = pde.MemoryStorage()
    trackers = ["consistency", storage.tracker(0.5)]
    equation.solve(fields, 1, tracker=trackers, solver=solver, backend="numpy", **options)
    np.testing.assert_allclose(storage.times, [0, 0.5, 1])
    np.testing.assert_allclose(storage.data, solution, atol=5e-4)


@pytest.mark.slow
def test_the_numba_backend_runs_compiled_code(equation, fields, solution):
    end = equation.solve(fields, 1, dt=0.002, tracker=None, backend="numba")
    np.testing.assert_allclose(end.data, solution[-1], atol=5e-4)
    assert equation.diagnostics["solver"]["backend"]["implementation"] == "numba"
    rate = equation.make_evolution_rate(fields, "numba")
    assert isinstance(rate, numba.core.dispatcher.Dispatcher)
    assert rate.nopython_signatures
    np.testing.assert_allclose(rate(fields.data, 0.0), harassed_rate(fields.data, 0.05), atol=1e-12)


@pytest.mark.slow
def test_the_backends_agree_on_a_rectangle_with_a_barrier():
    model = sr.Model.from_formulas(["n"], birth="1 + y*t", death="n", mobility="0.1 * (1 + x*n)")
    space = sr.Landscape.rectangle(
        (1, 2), (5, 7), boundary={"x": "periodic", "top": "absorbing"}, habitat="x + y > 0.5"
    )
    field = pypde.initial_fields(model, space, sr.initial.random(1), seed=1)[0]
    equation = model.to_pde(space)
    compiled = equation.make_pde_rhs(field, backend="numba")(field.data, 0.7)
    np.testing.assert_allclose(compiled, equation.evolution_rate(field, 0.7).data, atol=1e-12)
    np.testing.assert_array_equal(compiled != 0, space.mask.T)


def test_empty_cells_and_undershoots_have_finite_rates():
    model = sr.catalogue.get("dieckmann-allee") + sr.terms.FrequencyInterference()
    state = pypde.initial_fields(model, LINE, ["where(x < 1, 1, 0)", 0])
    state.data[0, -1] = -1e-9
    rate = model.to_pde().evolution_rate(state).data
    assert np.isfinite(rate).all()
    assert not rate[1].any()


def test_the_equation_follows_the_grid_and_the_boundary():
    model = sr.Model.from_formulas(["n"], birth=0, death=0, mobility=1)
    equation = model.to_pde(boundary="absorbing")
    ring = pde.CartesianGrid([[0, 2]], 40, periodic=True)
    assert equation.evolution_rate(pde.ScalarField(ring, 1)).integral == 0
    # Each end loses the slope from 1 to 0 over half a cell.
    assert equation.evolution_rate(pde.ScalarField(LINE, 1)).integral == pytest.approx(-2 / 0.025)


def test_states_and_models_that_do_not_fit_are_refused(fields):
    with pytest.raises(sr.InputError, match="one real ScalarField for each"):
        HARASSED.to_pde().evolution_rate(fields[0])
    with pytest.raises(sr.InputError, match="must be in the order"):
        HARASSED.to_pde().evolution_rate(pde.FieldCollection([fields[1], fields[0]]))
    with pytest.raises(sr.InputError, match=r"\[0, 2\] in 40 cells, but .* \[0, 1\] in 40"):
        HARASSED.to_pde(sr.Landscape.line(1, 40)).evolution_rate(fields)
    with pytest.raises(sr.InputError, match="generations"):
        sr.catalogue.get("schreiber").to_pde()
    with pytest.raises(sr.InputError, match="needs an equation from"):
        pde.DiffusionPDE().solve(fields[0], 1, tracker=None, solver="spatialri")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"mobility": "0.3 - n"}, "mobility of 'n' is -0.2"), ({"birth": "log(n - 1)"}, "birth rate")],
)
def test_rates_that_make_no_sense_at_the_start_are_refused(change, message):
    model = sr.Model.from_formulas(["n"], **{"birth": 1, "death": "n", "mobility": 1} | change)
    for solver in ("euler", "spatialri"):
        with pytest.raises(sr.InputError, match=message):
            model.to_pde().solve(pde.ScalarField(LINE, 0.5), 1, tracker=None, solver=solver)


def test_our_solver_follows_its_tolerance_and_lands_on_every_interrupt(equation, fields, solution):
    storage, times = pde.MemoryStorage(), [0, 1e-4, 0.5, 0.5001, 1]
    equation.solve(fields, 1, 0.1, storage.tracker(times), solver="spatialri", tolerance=1e-8)
    assert storage.times == times
    np.testing.assert_allclose(storage.data[::2], solution, rtol=0, atol=1e-7)


def test_our_solver_takes_up_a_state_that_a_tracker_changed():
    def harvest(field):
        field.data /= 2

    model = sr.Model.from_formulas(["n"], birth=1, death=0, mobility=1)
    tracker = pde.CallbackTracker(harvest, [2.5])
    end = model.to_pde().solve(pde.ScalarField(LINE, 1), (2, 3), None, tracker, solver="spatialri")
    np.testing.assert_allclose(end.data, math.e / 2, rtol=1e-4)


def test_our_solver_raises_on_a_blow_up_and_on_a_negative_density():
    equation = sr.Model.from_formulas(["n"], birth="n", death=0, mobility=1).to_pde()
    with pytest.raises(sr.SimulationError, match=r"blew up at t = (1|0\.9999)"):
        equation.solve(pde.ScalarField(LINE, 1), 2, tracker=None, solver="spatialri")
    with pytest.raises(sr.InputError, match="not negative, but is -1"):
        equation.solve(pde.ScalarField(LINE, -1), 2, tracker=None, solver="spatialri")


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_the_operator_conserves_individuals(backend):
    grid = pde.CartesianGrid([[0, 1], [0, 3]], [6, 5], [True, False])
    density, mobility = np.random.default_rng(1).uniform(size=(2, 6, 5))
    mobility[2, 3] = 0
    change = pde.ScalarField(grid, density).apply_operator(
        "fickian", "auto_periodic_neumann", backend=backend, mobility=mobility
    )
    assert abs(change.data).max() > 1
    assert change.integral == pytest.approx(0, abs=1e-13)
    assert change.data[2, 3] == 0


@pytest.mark.slow
def test_the_operator_damps_a_checkerboard():
    grid = pde.CartesianGrid([[0, 2]], 8, periodic=True)
    field = pde.ScalarField(grid, [1, 0] * 4)
    change = field.apply_operator("fickian", "periodic", mobility=0.3)
    np.testing.assert_allclose(change.data, -4 * 0.3 / 0.25**2 * (field.data - 0.5))


def test_the_operator_sees_a_mobility_that_was_changed_in_place():
    field, mobility = pde.ScalarField(LINE, LINE.axes_coords[0] ** 2), pde.ScalarField(LINE, 1)
    for value in (1, 3):
        mobility.data[:] = value
        change = field.apply_operator(
            "fickian", {"curvature": 2}, backend="numpy", mobility=mobility
        )
        np.testing.assert_allclose(change.data, 2 * value)


def test_the_operator_is_of_second_order():
    def error(cells):
        grid = pde.CartesianGrid([[0, 2 * np.pi]], cells, periodic=True)
        x = grid.axes_coords[0]
        change = pde.ScalarField(grid, np.sin(x)).apply_operator(
            "fickian", "periodic", backend="numpy", mobility=pde.ScalarField(grid, 2 + np.cos(x))
        )
        return abs(change.data + 2 * np.sin(x) * (1 + np.cos(x))).max()

    assert math.log2(error(64) / error(128)) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("options", [{"mobility": -1}, {"mobility": [1, 2]}, {}])
def test_the_operator_refuses_a_bad_or_missing_mobility(options):
    with pytest.raises(sr.InputError, match="mobility"):
        pde.ScalarField(LINE, 1).apply_operator("fickian", "auto_periodic_neumann", **options)
