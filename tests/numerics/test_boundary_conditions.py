import numpy as np
import pytest
from problem_runs import last_level, levels_of, rows_of

from nils_cli.adapt.rates import observed_rate

SMOOTH = """
domain: {shape: square}
equation: {A: 1 + x*y, f1: auto}
exact: 3 + exp(x)*sin(2*y)
boundary: [{where: all, neumann: exact}]
stop: {max_elements: 6000}
"""
MIXED = """
parameters: {L: 1, k: 1, x0: 0, s: (x - x0)/L, t: y/L}
domain: {shape: grid, x: [0, 1], y: [0, 1]}
equation: {A: k*(1 + s), b: [k/L, 0], c: k/L^2, f1: k*exp(s + t)/L^2}
boundary:
  - {where: left, dirichlet: sin(3*t)}
  - {where: right, robin: {alpha: 2*k/L, g: k*cos(4*t)/L}}
  - {where: rest, neumann: k*s^2/L}
estimator: {weight: auto, gamma: 0.5}
stop: {max_levels: 12}
"""


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["method.degree=2"],
        ["method.scheme=lsfem"],
        ["equation.b=[1, 2]"],
        ["equation.nonlinear=u^3"],
        ["boundary=[{where: all, robin: {alpha: 2, g: exact}}]"],
        ["boundary=[{where: all, robin: {alpha: 2, g: exact}}]", "method.scheme=lsfem"],
        ["domain.shape=cube", "stop.max_elements=20000"],
    ],
    ids=str,
)
def test_problems_without_a_dirichlet_part_converge(overrides):
    rows = rows_of(SMOOTH, *overrides)
    optimal = (2 if "method.degree=2" in overrides else 1) / (
        3 if "domain.shape=cube" in overrides else 2
    )
    assert observed_rate(rows) == pytest.approx(optimal, rel=0.2)
    assert rows[-1].error_h1 < 1.5 * rows[-1].eta


def test_a_weight_that_is_far_too_large_still_gives_a_result():
    spec = """
    domain: {shape: grid, x: [0, 0.0005, 0.001], y: [0, 0.001]}
    equation: {A: 2e11, f1: 1e9*cos(pi*x/1e-3)}
    boundary: [{where: all, robin: {alpha: 2e14, g: 0}}]
    stop: {max_elements: 3000}
    """
    level, sound = last_level(spec), last_level(spec, "estimator.weight=auto")
    assert level.row.energy_norm == pytest.approx(sound.row.energy_norm, rel=0.01)
    assert "weight: auto" in level.warnings[0]


def test_the_automatic_weight_allows_for_neumann_sides():
    spec = """
    domain: {shape: grid, x: [0, 2, 4, 6, 8, 10], y: [0, 0.1]}
    equation: {f1: auto}
    exact: x*(20 - x)
    boundary: [{where: left, dirichlet: 0}, {where: rest, neumann: 0}]
    estimator: {weight: auto}
    method: {scheme: lsfem}
    stop: {max_levels: 4}
    """
    assert all(row.error_energy < 2 * row.eta for row in rows_of(spec))


def test_a_pure_neumann_solution_has_mean_zero():
    level = last_level(
        "domain: {shape: square}\nequation: {f1: 1}\nstop: {max_elements: 8000}",
        "quantities={m: {mean: u}}",
        "boundary=[{where: right, neumann: -1}, {where: rest, neumann: 0}]",
    )
    assert level.row.quantities["m"] == pytest.approx(0, abs=1e-12)
    assert level.solution.values == pytest.approx(
        1 / 6 - level.mesh.points[:, 0] ** 2 / 2, abs=1e-3
    )


def test_oscillation_drives_refinement_where_eta_sees_nothing():
    rows = rows_of(
        "domain: {shape: square}\nstop: {tolerance: 0.3}",
        "boundary=[{where: all, dirichlet: sin(2*pi*x)}]",
    )
    assert rows[0].eta < 1e-12 < 1 < rows[0].oscillation
    assert np.hypot(rows[-1].eta, rows[-1].oscillation) <= 0.3


def test_the_lips_of_a_slit_take_their_own_data():
    spec = "domain: {shape: slit}\nexact: sqrt(r)*cos(phi/2)\nstop: {max_elements: 3000}"
    levels = levels_of(spec, "boundary=[{where: all, dirichlet: exact}]")
    x, y = levels[-1].mesh.points.T
    on_slit = levels[-1].solution.values[(y == 0) & (x == 0.5)]
    assert sorted(on_slit) == pytest.approx([-(0.5**0.5), 0.5**0.5])
    assert observed_rate([level.row for level in levels]) == pytest.approx(0.5, abs=0.07)
    assert all(level.row.bound >= level.row.error_energy for level in levels)


@pytest.mark.parametrize(
    ("length", "k", "offset"),
    [(1e-9, 1, 0), (1e6, 1, 0), (1, 1e-9, 0), (1, 1e6, 0), (1e-9, 1e6, 0), (1, 1, 5e6)],
)
@pytest.mark.parametrize("scheme", ["galerkin", "lsfem"])
def test_units_do_not_matter(scheme, length, k, offset):
    def relative(*overrides):
        level = last_level(MIXED, f"method.scheme={scheme}", *overrides)
        row = level.row
        assert level.warnings == ()
        return [figure / row.energy_norm for figure in (row.eta, row.oscillation, row.bound)]

    scaled = relative(
        f"parameters.L={length}", f"parameters.k={k}", f"parameters.x0={offset}",
        f"domain.x=[{offset}, {offset + length}]", f"domain.y=[0, {length}]",
    )  # fmt: skip
    assert scaled == pytest.approx(relative(), rel=1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_quantities_converge_and_fluxes_balance_the_sources(degree):
    spec = """
    domain: {shape: square, regions: {west: x < 0.5}}
    equation: {A: 2, c: 3, f1: auto}
    exact: exp(x)*(1 + y^2)
    boundary: [{where: top, robin: {alpha: 1, g: exact}}, {where: rest, dirichlet: exact}]
    quantities:
      east: {flux: right}
      lid: {flux: top}
      out: {flux: all}
      made: {integral: exp(x)*(y^2 - 3) - 3*u}
      west_mean: {mean: u, region: west}
      probe: {point: [0.3, 0.6]}
    stop: {max_elements: 8000}
    """
    rows = rows_of(spec, f"method.degree={degree}")
    e = np.e
    expected = {
        "east": -8 * e / 3,
        "lid": -4 * (e - 1),
        "west_mean": 8 / 3 * (e**0.5 - 1),
        "probe": 1.36 * e**0.3,
    }
    assert {name: rows[-1].quantities[name] for name in expected} == pytest.approx(
        expected, rel=1e-3
    )
    assert all(
        row.quantities["out"] == pytest.approx(row.quantities["made"], rel=1e-7) for row in rows
    )
