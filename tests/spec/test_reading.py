"""Problem files as people save and type them."""

import codecs
import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml

from nils_cli.errors import InputError
from nils_cli.spec import limits
from nils_cli.spec.loading import read_spec, spec_from_mapping

CLEAN = """\
title: W\u00e4rme
parameters:
  k: 0.001
domain: {shape: lshape}
equation:
  A: k
  b: [1, -2]
  f1: max(0, x) - 1
marking: {strategy: doerfler, theta: 0.25}
stop: {max_elements: 20000}
output: {report: false}
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("reading") / "plate.yaml"

    def read(content, *overrides):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_spec(path, overrides)

    return read


def test_the_clean_file(read):
    spec = read(CLEAN)
    assert (spec.name, spec.title, spec.output.report) == ("plate", "W\u00e4rme", False)
    assert spec.resolved()["equation"] == {
        "A": "k", "b": [1, -2], "c": 0, "nonlinear": 0, "f1": "max(0, x) - 1", "f2": 0
    }  # fmt: skip
    assert spec.resolved()["stop"] == {"max_elements": 20000}


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(read, encoding, line_end):
    spec = read(CLEAN.replace("\n", line_end).encode(encoding))
    assert spec.resolved() == read(CLEAN).resolved()
    assert bool(spec.notices) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("0.001", "1e-3"),
        ("0.001", "'1.0E-3'"),
        ("0.25", '"0.25"'),
        ("0.25", ".25"),
        ("20000", "2e4"),
        ("20000", "20_000"),
        ("20000", "020000"),
        ("doerfler", "D\u00f6rfler"),
        ("doerfler", "Do\u0308rfler"),
        ("doerfler", "DORFLER"),
        ("lshape", "L-Shape"),
        ("lshape", "\u201clshape\u201d"),
        ("-2", "\u22122"),
        ("- 1", "\u2013\u00a01"),
        ("  A: k", "\u00a0\u00a0A:\u00a0k\u200b"),
        ("A: k", "A:\tk\t# a comment"),
        ("f1:", "f:"),
        ("false", "No"),
        ("[1, -2]", "[1,-2]"),
        ("title:", "---\nmethod:\nexact: null\ntitle:"),
        ("\n  A: k\n  b: [1, -2]\n  f1: max(0, x) - 1", " {A: k, f1: max(0, x) - 1, b: [1, -2]}"),
        ("  A: k", "  <<: {A: k, b: [5, 5]}"),
    ],
)
def test_other_spellings_mean_the_same(read, clean, typed):
    assert read(CLEAN.replace(clean, typed)).resolved() == read(CLEAN).resolved()


def test_a_stray_byte_spoils_no_other_letter(read):
    spec = read(CLEAN.encode() + b"# 20 \xb0C\n")
    assert spec.title == "W\u00e4rme"
    assert "line 12" in spec.notices[0]


def test_commas_of_functions_do_not_split_a_list(read):
    spec = read("equation: {b: [atan2(y, x), where(x > 0, 1, max(2, y))]}")
    assert spec.resolved()["equation"]["b"] == ["atan2(y, x)", "where(x > 0, 1, max(2, y))"]


@pytest.mark.parametrize(
    ("clean", "typed", "line", "cause"),
    [
        ("  A: k", "  A: k\n  A: 2", 7, "Duplicate key 'A'.*line 6"),
        ("  A: k", "  A: k\n  f: 2", 9, "twice"),
        ("  A: k", "\tA: k", 6, "tab"),
        ("  A: k", "  a: k", 6, "Did you mean 'A'"),
        ("  A: k", "  A:", 6, "value is missing"),
        ("  A: k", "  A: 2k", 6, r"2\*k"),
        ("  A: k", "  A: kk2", 6, "Unknown name"),
        ("  A: k", "  A: 1,5", 6, "decimal comma"),
        ("  A: k", "  A: [1, 5]", 6, "Expected a list"),
        ("  A: k", "  A: {1: 0,5}", 6, "decimal comma"),
        ("  A: k", "  A: .nan", 6, "cannot hold"),
        ("  A: k", "  A: 1:30", 6, "cannot hold"),
        ("  A: k", "  A: !!python/name:math.pi ''", 6, "tags"),
        ("  A: k", "  A: &loop [*loop]", 6, "alias"),
        ("  A: k", "  A: k\nc: 1", 8, "YAML"),
        ("[1, -2]", "[0,5, 1]", 7, "decimal comma"),
        ("[1, -2]", "[0,5,1,5]", 7, "decimal comma"),
        ("[1, -2]", "[max(x: 1), 2]", 7, "':' stands inside"),
        ("[1, -2]", "[1, -2", 7, "bracket"),
        ("[1, -2]", "[sin(x, 2]", 7, "never closed"),
        ("f1: max(0, x) - 1", "f: 2x", 8, r"equation\.f: "),
        ("max(0, x) - 1", "auto", 8, "needs the solution"),
        ("k: 0.001", "k: 2*j\n  j: k", 3, "circular"),
        ("k: 0.001", "k: 1\n  x: 1", 4, "fixed meaning"),
        ("k: 0.001", "k: 1\n  2k: 1", 4, "starts with a letter"),
        ("title", "```yaml\ntitle", 1, "Markdown"),
        ("stop:", "exact: {default: max(x, 0,5)}\nstop:", 10, "decimal comma"),
        ("0.25", "0,25", 9, "decimal comma"),
        ("0.25", "25", 9, "up to 1"),
        ("0.25", "true", 9, "Expected a number"),
        ("theta: 0.25", "theta:0.25", 9, "space"),
        ("doerfler", "dorfer", 9, "Did you mean 'doerfler'"),
        ("20000", "20.000", 10, "thousands"),
        ("20000", "20,000", 10, "thousands"),
        ("20000", "2.5", 10, "whole number"),
        ("marking:", "markng:", 9, "Did you mean 'marking'"),
        ("stop:", "theta: 1\nstop:", 10, r"marking\.theta"),
        ("stop:", "---\nstop:", 11, "second document"),
        ("lshape}", "lshape, file: a.msh}", 4, "exactly one"),
        ("lshape}", "lshape, x: [0, 1]}", 4, "grid"),
        ("lshape}", "grid, x: [0, 1]}", 4, "y: "),
        ("lshape}", "lshape, refine: 99}", 4, f"to {limits.REFINE}"),
        ("stop:", "boundary: []\nstop:", 10, "Expected a list"),
        ("stop:", "boundary:\n- {dirichlet: 0}\nstop:", 11, "'where' is missing"),
        (
            "stop:",
            "boundary:\n- where: all\n  dirichlet: 0\n  neumann: 1\nstop:",
            13,
            "exactly one",
        ),
        ("stop:", "quantities:\n  eta: {mean: u}\nstop:", 11, "already a column"),
        ("stop:", "quantities:\n  q: {flux: all, region: a}\nstop:", 11, "region goes with"),
        ("marking:", "  nonlinear: u^3\nmethod: {scheme: lsfem}\nmarking:", 10, "only linear"),
        ("max_elements: 20000}", "bound: 1}\nestimator: {bound: none}", 10, "needs the bound"),
    ],
)
def test_refusals_give_the_file_the_line_and_the_cause(read, clean, typed, line, cause):
    with pytest.raises(InputError, match=rf"plate\.yaml, line {line}: .*{cause}"):
        read(CLEAN.replace(clean, typed))


def aliases_of_aliases():
    lines = [f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]" for i in range(12)]
    return "\n".join(["a0: &a0 1", *lines])


@pytest.mark.parametrize(
    "make",
    [
        lambda: "#" * (limits.FILE_BYTES + 1),
        lambda: "a: " + "[" * 100_000,
        aliases_of_aliases,
        lambda: "parameters:\n" + "".join(f"  p{i}: {'x+' * 4000}1\n" for i in range(100)),
        lambda: "parameters:\n" + "".join(f"  p{i}: {i}{'+x' * 4000}\n" for i in range(6)),
    ],
    ids=["size", "nesting", "aliases", "characters", "operations"],
)
def test_limits(read, make):
    with pytest.raises(InputError, match="limit"):
        read(make())


@pytest.mark.parametrize(
    "content", [b"", b"# nothing\n", b"\x89PNG\r\n\x1a\n\0", codecs.BOM_UTF16_LE + b"a", b"- 1"]
)
def test_what_is_no_problem_file_is_refused(read, content):
    with pytest.raises(InputError, match=r"plate\.yaml"):
        read(content)


def test_the_default_limit_applies_only_without_stop(read):
    assert read("title: a").resolved()["stop"] == {"max_elements": 50000}
    assert read("stop: {}").resolved()["stop"] == {"max_elements": 50000}
    assert read("title: a", "stop.tolerance=1e-3").resolved()["stop"] == {"tolerance": 0.001}


def test_overrides(read):
    data = read(
        CLEAN + "boundary:\n- &wall {where: left, dirichlet: 1}\n- *wall\n",
        "parameters.k=2",
        "equation.f=atan2(y,x)",
        "equation.b.1=y",
        "boundary.1.where=x >= 0",
        "stop.max_elements=null",
        "stop.max_levels=3",
        "domain.vertices=[[0,0],[1,0],[0,1]]",
        "domain.cells=[[0,1,2]]",
    ).resolved()
    assert data["parameters"] == {"k": 2}
    assert (data["equation"]["f1"], data["equation"]["b"]) == ("atan2(y,x)", [1, "y"])
    assert [entry["where"] for entry in data["boundary"]] == ["left", "x >= 0"]
    assert data["stop"] == {"max_levels": 3}
    assert "shape" not in data["domain"]


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("estimator.gama=1", "Did you mean 'gamma'"),
        ("gamma=1", r"estimator\.gamma"),
        ("estimator.gamma=2", "from 0 to 1"),
        ("estimator.gamma", "KEY=VALUE"),
        ("parameters.kk=1", "Did you mean 'k'"),
        ("equation.b.2=1", "2 entries"),
        ("equation.A.core=1", "single value"),
        ("equation.b=[1,", "YAML"),
    ],
)
def test_a_wrong_override_is_blamed(read, override, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(CLEAN, override)
    assert str(refusal.value).startswith(f"--set {override}: ")


ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "path",
    [*ROOT.glob("problems/*.yaml"), *ROOT.glob("tests/cases/mixed*.yaml")],
    ids=lambda p: p.stem,
)
def test_the_resolved_problem_reads_as_itself(read, path):
    spec = pickle.loads(pickle.dumps(read_spec(path)))
    assert read(spec.to_yaml()).resolved() == spec.resolved() == yaml.safe_load(spec.to_yaml())
    assert ("weight" in spec.resolved()["estimator"]) == ("weight" in path.read_text())


def test_the_mesh_file_is_relative_to_the_problem_file(tmp_path):
    (tmp_path / "meshes").mkdir()
    (tmp_path / "meshes" / "a.msh").touch()
    spec = spec_from_mapping({"domain": {"file": "meshes\\a.msh"}}, tmp_path)
    assert spec.mesh_file == tmp_path / "meshes" / "a.msh"
    assert yaml.safe_load(spec.to_yaml(mesh_file="b.msh"))["domain"]["file"] == "b.msh"


def test_python_data_keep_every_digit():
    matrix = np.array([[1 / 3, 1e-300], [1e-300, 2**60]])
    spec = spec_from_mapping({"equation": {"A": {7: matrix}}, "output": {"report": False}})
    assert spec.resolved()["equation"]["A"] == {"7": matrix.tolist()}
    assert not spec.has_domain
    with pytest.raises(InputError, match=r"equation\.f1.*function"):
        spec_from_mapping({"equation": {"f1": lambda x: x}})
