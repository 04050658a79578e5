"""What a mesh's quadrature misses of the data, judged by witnesses placed where the data vary."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from nils_cli.arrays import Floats, Ints
from nils_cli.estimate.setting import Setting
from nils_cli.fem.blocks import Block, SideBlock
from nils_cli.fem.pointwise import dot
from nils_cli.fem.quadrature import gauss_rule
from nils_cli.mesh.locate import locate
from nils_cli.problem import Coefficient, Problem
from nils_cli.sampling.coefficients import sample_unchecked
from nils_cli.sampling.narrow_features import may_hide_features, witnesses
from nils_cli.sampling.scales import weight_on

_MUCH_SMALLER = 8
"""A witness can only know better than a cell this many times its size."""


@dataclass(eq=False)
class Hidden:
    squares: Floats
    """Per cell: about what the unseen data would add to eta^2."""
    effect: float = 0.0
    """About how much they could add to the energy error."""
    worst: tuple[float, str, Floats] | None = None
    """The largest square, its coefficient's name and its place."""


@dataclass(frozen=True, eq=False)
class _Unseen:
    """Witnesses whose values lie well outside all that their cell's quadrature sees."""

    cells: Ints
    excess: Floats
    measures: Floats
    points: Floats


def hidden_data(setting: Setting, measures: Floats) -> Hidden:
    suspects = list(_suspects(setting.problem))
    hidden = Hidden(np.zeros(len(measures) if suspects else 1))
    for role, coefficient, condition in suspects:
        for unseen in _unseen(setting, measures, coefficient, condition):
            squares, effect = _weigh(setting, role, unseen)
            np.add.at(hidden.squares, unseen.cells, squares)
            hidden.effect += effect
            if hidden.worst is None or squares.max() > hidden.worst[0]:
                hidden.worst = squares.max(), coefficient.name, unseen.points[squares.argmax()]
    return hidden


def _suspects(problem: Problem) -> Iterator[tuple[str, Coefficient, int | None]]:
    data: list[tuple[str, Coefficient | None, int | None]]
    data = [(role, getattr(problem.equation, role), None) for role in ("A", "b", "c", "f1", "f2")]
    for number, condition in enumerate(problem.conditions):
        role = "dirichlet" if condition.kind == "dirichlet" else "neumann"
        data += [(role, condition.g, number), (role, condition.g_normal, number)]
        data += [("alpha", condition.alpha, number)]
    return ((role, item, number) for role, item, number in data if item and may_hide_features(item))


def _unseen(
    setting: Setting, measures: Floats, coefficient: Coefficient, condition: int | None
) -> Iterator[_Unseen]:
    problem, mesh = setting.problem, setting.field.space.mesh
    found = witnesses(problem, coefficient, condition)
    cells: Ints
    if condition is None:
        cells = np.flatnonzero(measures > _MUCH_SMALLER * found.measures.min(initial=np.inf))
    else:
        facets = np.flatnonzero(problem.condition_of_origin[mesh.boundary.origins] == condition)
        cells = mesh.boundary.cells[facets]
    if len(cells) == 0:
        return
    holders, barycentric = locate(replace(mesh, cells=mesh.cells[cells]), found.points, 1e-6)
    sides = np.zeros(len(holders), int) if condition is None else barycentric.argmin(axis=1)
    for side in range(mesh.dimension + 1):
        chosen = np.flatnonzero((holders >= 0) & (sides == side))
        if len(chosen) == 0:
            continue
        hosts, host = np.unique(cells[holders[chosen]], return_inverse=True)
        if condition is None:
            block = Block(mesh, hosts, gauss_rule(mesh.dimension, max(setting.quadrature.order, 2)))
        else:
            order = 2 * setting.field.space.degree + 2
            block = SideBlock(mesh, hosts, side, gauss_rule(mesh.dimension - 1, order))
        excess = np.zeros(len(chosen))
        for seen, values in zip(sample_unchecked(coefficient, block), found.values, strict=True):
            seen = np.broadcast_to(seen, (len(seen), block.count))
            low, high = seen.min(axis=0)[host], seen.max(axis=0)[host]
            beyond = np.abs(values[chosen] - (low + high) / 2) - 1.5 * (high - low)
            excess += np.fmax(beyond - 1e-12 * np.abs(high), 0.0)
        stands_out = (excess > 0) & (_MUCH_SMALLER * found.measures[chosen] < block.weight[0, host])
        if stands_out.any():
            chosen = chosen[stands_out]
            yield _Unseen(
                hosts[host[stands_out]],
                excess[stands_out],
                found.measures[chosen],
                found.points[chosen],
            )


def _weigh(setting: Setting, role: str, unseen: _Unseen) -> tuple[Floats, float]:
    """Each witness's share of eta^2, and their joint effect on the energy error."""
    mesh, d = setting.field.space.mesh, setting.field.space.mesh.dimension
    block = Block(mesh, unseen.cells, gauss_rule(d, 1))
    state = setting.state(block)
    diffusion, h = state.A.eigenvalues()[0][0], block.diameter[0]
    excess = unseen.excess
    if role in ("A", "b"):
        excess = excess * np.sqrt(dot(state.gradient, state.gradient))[0]
    elif role in ("c", "alpha"):
        excess = excess * np.abs(state.u[0])
    squares = excess**2 * unseen.measures

    if role in ("A", "f2", "dirichlet"):
        squares *= (
            diffusion * unseen.measures ** (-1 / (d - 1)) if role == "dirichlet" else 1 / diffusion
        )
        return squares, sqrt(squares.sum())
    squares *= (
        h / diffusion if role in ("neumann", "alpha") else weight_on(setting.problem, block)[0] ** 2
    )
    # A small source acts through its total strength.
    strengths = excess * unseen.measures / np.sqrt(diffusion)
    by_cell = np.bincount(
        np.unique(unseen.cells, return_inverse=True)[1], strengths * h ** (1 - d / 2)
    )
    length = np.linalg.norm(np.subtract(*mesh.bounding_box))
    return squares, sqrt(strengths.sum() ** 2 * length ** (2 - d) + (by_cell**2).sum())
