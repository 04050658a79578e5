from math import sqrt

import pytest
from problem_runs import last_level, rows_of

from nils_cli.adapt.rates import observed_rate

LSHAPE_ENERGY = 0.2140758026865
GENERAL = """
domain: {shape: square}
equation: {A: [[2 + x, 0.5], [0.5, 1]], b: [3, -2*x], c: 1 + y, f1: auto}
exact: sin(pi*x)*sin(2*pi*y)
stop: {max_elements: 20000}
"""


def poisson(shape, elements, *overrides):
    spec = {"domain": {"shape": shape}, "equation": {"f1": 1}, "stop": {"max_elements": elements}}
    return rows_of(spec, *overrides)


@pytest.mark.parametrize("strategy", ["doerfler", "maximum", "equilibration"])
def test_adaptivity_restores_the_rate_on_the_lshape(strategy):
    theta = 1 if strategy == "equilibration" else 0.5
    rows = poisson("lshape", 40_000, f"marking.strategy={strategy}", f"marking.theta={theta}")
    assert observed_rate(rows) == pytest.approx(1 / 2, abs=0.04)
    for row in rows[5:]:
        assert 1 < row.bound / sqrt(LSHAPE_ENERGY - row.energy_norm**2) < 1.6


def test_uniform_refinement_is_slower():
    assert 1 / 3 < observed_rate(poisson("lshape", 200_000, "marking.strategy=uniform")) < 0.42


def test_fichera():
    adaptive, uniform = (
        poisson("fichera", 200_000),
        poisson("fichera", 200_000, "marking.strategy=uniform"),
    )
    assert observed_rate(adaptive) == pytest.approx(1 / 3, abs=0.03)
    assert observed_rate(uniform) < observed_rate(adaptive) - 0.02
    assert uniform[-1].eta * uniform[-1].dofs ** (1 / 3) > 1.15 * adaptive[-1].eta * adaptive[
        -1
    ].dofs ** (1 / 3)


@pytest.mark.parametrize("gamma", [0, 0.5, 1])
def test_the_effectivity_levels_off(gamma):
    effectivities = [row.effectivity for row in rows_of(GENERAL, f"estimator.gamma={gamma}")[-5:]]
    assert 0.5 < min(effectivities) < max(effectivities) < 1.03 * min(effectivities) < 2


@pytest.mark.parametrize("name", ["nonlinear_2d", "nonlinear_3d"])
def test_eta_bounds_the_error_of_the_nonlinear_model(name):
    rows = rows_of(name, "stop={max_elements: 8000}")
    assert all(row.error_h1 <= row.eta and 0 < row.newton_iterations < 15 for row in rows[1:])
    assert rows[-1].eta < rows[0].eta / 3


@pytest.mark.parametrize("scheme", ["galerkin", "lsfem"])
def test_kellogg_stays_accurate_on_tiny_cells(scheme):
    rows = rows_of("kellogg", "stop={max_elements: 100000}", f"method.scheme={scheme}")
    assert rows[-1].h_min < 1e-13
    assert rows[-1].eta < 0.07
    assert all(
        later.eta < earlier.eta for earlier, later in zip(rows[-30:], rows[-29:], strict=False)
    )
    assert max(row.recovery_iterations for row in rows) < 40


@pytest.mark.parametrize("degree", [2, 3])
def test_higher_degrees_reach_their_rate(degree):
    tolerance = 3e-5 if degree == 2 else 2e-7
    rows = poisson("lshape", 300_000, f"method.degree={degree}", f"stop.tolerance={tolerance}")
    assert rows[-1].eta <= tolerance
    assert observed_rate(rows) == pytest.approx(degree / 2, rel=0.06)
    assert rows[-1].energy_norm ** 2 == pytest.approx(LSHAPE_ENERGY, abs=tolerance**2 + 1e-12)


@pytest.mark.parametrize("scheme", ["galerkin", "lsfem"])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("shape", ["square", "cube"])
def test_a_solution_in_the_spaces_leaves_round_off(shape, degree, scheme):
    plane = "1 + x - 2*y" + " + z/2" * (shape == "cube")
    spec = {
        "domain": {"shape": shape},
        "equation": {"A": 2, "b": [1, -2, 3][: 2 + (shape == "cube")], "c": 3, "f1": "auto"},
        "exact": f"({plane})^{degree}",
        "boundary": [
            {"where": "left", "dirichlet": "exact"},
            {"where": "top", "neumann": "exact"},
            {"where": "right", "neumann": "exact"},
            {"where": "rest", "dirichlet": "exact"},
        ],
        "method": {"degree": degree, "scheme": scheme},
        "estimator": {"gamma": 0.3},
        "stop": {"max_levels": 1},
    }
    row = last_level(spec).row
    assert max(row.eta, row.oscillation, row.error_h1) < 1e-10 * row.energy_norm


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("gamma", [0, 0.5, 1])
@pytest.mark.parametrize(
    "boundary",
    ["all, dirichlet: 0}", "left, dirichlet: 0}, {where: rest, robin: {alpha: 3 + y, g: x}}"],
)
def test_lsfem_has_the_least_eta_on_a_mesh(boundary, gamma, degree):
    same = ["exact=null", "equation.f1=1 + x", "domain.refine=2", "stop={max_levels: 1}"]
    same += [
        f"estimator.gamma={gamma}",
        f"method.degree={degree}",
        f"boundary=[{{where: {boundary}]",
    ]
    galerkin = last_level(GENERAL, *same).row.eta
    assert 0.8 * galerkin < last_level(GENERAL, *same, "method.scheme=lsfem").row.eta <= galerkin


def test_a_higher_flux_degree_sharpens_eta():
    row = poisson("lshape", 6000, "estimator.flux_degree=1")[-1]
    assert 1 < row.eta / sqrt(LSHAPE_ENERGY - row.energy_norm**2) < 1.02


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["residual", "zz"])
def test_baselines_converge_and_follow_the_error(kind, degree):
    rows = poisson("lshape", 8000, f"estimator.kind={kind}", f"method.degree={degree}")
    assert observed_rate(rows) == pytest.approx(degree / 2, rel=0.12)
    ratio = rows[-1].eta / sqrt(LSHAPE_ENERGY - rows[-1].energy_norm ** 2)
    assert 0.6 < ratio < 1.3 if kind == "zz" else 2 < ratio < 10


@pytest.mark.parametrize("kind", ["residual", "zz"])
def test_baselines_are_weighted_by_the_diffusion(kind):
    spec = """
    domain: {shape: square, refine: 3, regions: {west: x < 0.5}}
    parameters: {k: 1}
    equation: {A: {west: k, default: 1}, f1: auto}
    exact: {west: cos(y) + sin(4*x - 2)/k, default: cos(y) + sin(4*x - 2)}
    boundary: [{where: all, dirichlet: exact}]
    stop: {max_levels: 1}
    """
    ratios = [
        last_level(spec, f"estimator.kind={kind}", f"parameters.k={k}").row.effectivity
        for k in (1e-6, 1, 1e6)
    ]
    assert max(ratios) < 1.5 * min(ratios)
