import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.tri import Triangulation
from PIL import Image

from nils_cli.fem.lagrange import Field, LagrangeSpace
from nils_cli.mesh.bisection import refine_uniformly
from nils_cli.mesh.shapes import grid, named_shape
from nils_cli.results.figures_text import figure_text
from nils_cli.results.pictures import draw_pictures
from nils_cli.results.raster import plan_view, section_view, surface_view


def palette_entries(picture):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(picture.png_base64))))


def test_each_pixel_shows_the_cell_that_matplotlib_finds_there():
    mesh = refine_uniformly(named_shape("lshape"), 3)
    mesh = replace(mesh, points=mesh.points @ np.array([[1, 0.2137], [-0.3171, 0.9]]))
    view = plan_view(mesh)
    everywhere = np.arange(view.canvas.width * view.canvas.height)
    finder = Triangulation(*mesh.points.T, mesh.oriented_cells()).get_trifinder()
    shown = np.full(len(everywhere), -1)
    shown[view.pixels] = view.shown
    # Single precision may give a pixel that lies on an edge to the neighbour.
    assert (shown != finder(*view.canvas.centres(everywhere))).mean() < 1e-4
    assert len(np.unique(view.pixels)) == len(view.pixels)


def test_cells_smaller_than_pixels_leave_no_holes_far_from_the_origin():
    mesh = grid([1e7 + np.linspace(0, 1, 1001), np.linspace(0, 0.125, 101)])
    view = plan_view(mesh)
    assert np.array_equal(np.sort(view.pixels), np.arange(view.canvas.width * view.canvas.height))


@pytest.mark.parametrize(("height", "share"), [(-0.3, 1.0), (0.3, 0.75)])
def test_a_section_of_the_fichera_cube_has_its_area(height, share):
    view = section_view(refine_uniformly(named_shape("fichera"), 1), 2, height)
    assert len(np.unique(view.pixels)) == share * view.canvas.width * view.canvas.height


def test_only_the_near_faces_of_a_cube_are_seen():
    mesh = refine_uniformly(named_shape("cube"), 1)
    view, _ = surface_view(mesh)
    near = np.flatnonzero(mesh.boundary_centres().max(axis=1) == 1)
    assert set(near) <= set(view.shown)
    assert np.isin(view.shown, near).mean() > 0.9999


@pytest.mark.parametrize("shape", ["square", "cube"])
def test_a_quadratic_field_is_drawn_as_one_and_the_right_way_up(shape):
    space = LagrangeSpace(named_shape(shape), 2)
    field = Field(space, space.points[:, 1] ** 2)
    picture = draw_pictures(field, np.ones(space.mesh.cell_count))[1]
    entries = palette_entries(picture)
    y = 1 - (np.arange(len(entries)) + 0.5) / len(entries)
    assert np.abs((entries - 1) / 126 - y[:, None] ** 2).max() <= 0.51 / 126
    assert picture.ends == [0, 1]


def test_a_zero_field_on_a_thin_strip_can_be_drawn():
    mesh = grid([np.linspace(0, 1000, 5), np.array([0.0, 1.0])])
    field = Field(LagrangeSpace(mesh, 1), np.zeros(mesh.vertex_count))
    for picture in draw_pictures(field, np.zeros(mesh.cell_count)):
        assert "stretched 125 times" in picture.caption
        assert palette_entries(picture).all()


def test_a_bound_is_never_rounded_down():
    assert figure_text("bound", 1.23441e-3) == "1.235e-03"
    assert figure_text("bound", 9.9991) == "1.000e+01"
    assert figure_text("bound", 0.25) == "2.500e-01"
