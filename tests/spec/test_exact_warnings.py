"""An `exact` that does not solve the problem is noticed, and one that does is left in peace."""

import pytest

from nils_cli.spec.loading import build_problem, spec_from_mapping

BASE = {
    "domain": {"shape": "square", "regions": {"west": "x < 0.5"}},
    "equation": {"f1": "auto"},
    "boundary": [{"where": "all", "dirichlet": "exact"}],
}
JUMPING_A = "equation.A={west: 1, default: 4}"


def warnings(exact, *overrides):
    return build_problem(spec_from_mapping(BASE | {"exact": exact}, overrides=overrides)).warnings


@pytest.mark.parametrize(
    ("cause", "exact", "overrides"),
    [
        ("Dirichlet boundary data", "x*y", ["boundary=null"]),
        ("Dirichlet boundary data", "1e-12*x*y", ["boundary=null"]),
        ("Neumann boundary data", "x^2", ["boundary=[{where: all, neumann: 2}]"]),
        ("Robin boundary data", "1", ["boundary=[{where: all, robin: {alpha: 2, g: 1}}]"]),
        ("not continuous", "phi", ["domain={shape: grid, x: [0, 1], y: [-1, 0, 1]}"]),
        ("needs f1 = -2, not 2", "x^2", ["equation.f1=2"]),
        ("normal flux of `exact` jumps by 2 at (0.5,", "abs(x - 0.5)", []),
        ("normal flux of `exact` jumps by 2 at (0.3,", "abs(x - 0.3)", []),
        ("normal flux of `exact` jumps by 1", "max(r, 0.6)", ["domain.shape=cube"]),
        ("normal flux of `exact` jumps by 3", "x", [JUMPING_A]),
        ("normal flux of `exact` jumps by 3", "x", ["equation.A=where(x < 0.3, 1, 4)"]),
        ("normal flux of `exact` jumps by 1", "x", ["equation.f2={west: [1, 0], default: 0}"]),
        ("not continuous", "where(x < 0.3, 1, 2)", []),
        ("not continuous", {"west": 1, "default": 2}, []),
    ],
)
def test_a_misfit_gets_one_warning(cause, exact, overrides):
    (warning,) = warnings(exact, *overrides)
    assert cause in warning


@pytest.mark.parametrize(
    ("exact", "overrides"),
    [
        ("sin(pi*x)*sin(pi*y)", ["boundary=null", "equation.f1=2*pi^2*sin(pi*x)*sin(pi*y)"]),
        ("1e12*sin(pi*x)*sin(pi*y)", ["boundary=null"]),
        ("x^2", ["boundary=[{where: right, neumann: 2}, {where: rest, neumann: 0}]"]),
        ("x", ["boundary=[{where: all, robin: {alpha: 3, g: exact}}]"]),
        ("log(1 + x)", ["equation.A=1 + x", "equation.f1=0"]),
        ("sqrt(r)*sin(phi/2)", ["domain.shape=slit"]),
        ("r^0.25*sin(phi/4)", ["domain.shape=slit"]),
        ("x^0.1", []),
        ("y", [JUMPING_A]),
        ("where(x < 0.5, 4*x, 1.5 + x)", [JUMPING_A]),
        ({"west": "4*x", "default": "1.5 + x"}, [JUMPING_A]),
        ("max(0, x - 0.3)^1.1", []),
        ("max(0, 0.36 - r^2)^2", ["domain.shape=cube"]),
        ("abs(x - 0.3)", ["equation.f2=[sign(x - 0.3), 0]"]),
    ],
)
def test_a_true_solution_gets_none(exact, overrides):
    assert warnings(exact, *overrides) == ()


def test_a_kink_is_found_far_from_the_origin():
    domain = "domain={shape: grid, x: [1e6, 1000001], y: [0, 1]}"
    assert warnings("(x - 1e6)^2 * y", domain) == ()
    assert "jumps by 2" in warnings("abs(x - 1000000.3)", domain)[0]
