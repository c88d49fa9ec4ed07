"""Every public object documents its parameters, and its examples run."""

import doctest
import inspect
import re
from importlib import import_module
from importlib.util import find_spec

import pytest

import petsc_kktpc
from petsc_kktpc.qp.data.result import Iteration
from petsc_kktpc.runtime.stats import Stats

# PETSc and CVXPY call these, and document them.
HOOKS = {
    *("create", "setFromOptions", "setUp", "view", "reset", "destroy", "preSolve", "apply"),
    "postSolve",
    *(
        "applyTranspose",
        "matApply",
        "matApplyTranspose",
        "solve",
        "solveTranspose",
        "buildSolution",
    ),
    *("name", "import_solver", "cite", "solve_via_data", "invert"),
}
# A user writes these and never calls them. The example of Method shows them together.
OVERRIDDEN = {"applies", "estimate", "build", "least_work"}
# The Krylov methods and the preconditioners call these; a user has no need of an example.
PLUMBING = {"SaddlePointPC.blocks", "SemiRefinementPC.inverse"}


def exported():
    extras = [f"interfaces.{name}" for name in ("cvxpy", "qpsolvers") if find_spec(name)]
    modules = [import_module(f"petsc_kktpc.{n}") for n in ("gallery", "io", "analysis", *extras)]
    values = [getattr(m, name) for m in (petsc_kktpc, *modules) for name in m.__all__]
    return list(filter(callable, values))


def methods(owner):
    hooks = {petsc_kktpc.Solver: set(), petsc_kktpc.Method: OVERRIDDEN}.get(owner, HOOKS)
    for name, method in inspect.getmembers(owner, inspect.isfunction):
        if name[0] != "_" and name not in hooks and method.__module__.startswith("petsc_kktpc"):
            yield method


def public():
    values = exported()
    values += [method for value in values if inspect.isclass(value) for method in methods(value)]
    return {value.__qualname__: value for value in (*values, Iteration, Stats)}


def entries(value, *sections):
    """The names that head the entries of those numpydoc sections."""
    parts = re.split(r"^(\w+)\n-+$", inspect.cleandoc(value.__doc__), flags=re.M)
    texts = [
        text for title, text in zip(parts[1::2], parts[2::2], strict=True) if title in sections
    ]
    heads = re.findall(r"^(\S.*?)(?: : .*)?$", "\n".join(texts), flags=re.M)
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


PUBLIC = public()


@pytest.mark.parametrize("name", PUBLIC)
def test_parameters_and_results_are_documented(name):
    value = PUBLIC[name]
    assert value.__doc__
    if inspect.isclass(value) and issubclass(value, Exception):
        return
    signature = inspect.signature(value)
    if value is petsc_kktpc.Method:  # which takes no arguments, and is subclassed
        assert entries(value, "Attributes") <= {*vars(value), *value.__annotations__}
        assert all(getattr(value, name).__doc__ for name in OVERRIDDEN)
        return
    documented = entries(value, "Parameters") or entries(value, "Attributes")
    assert documented == signature.parameters.keys() - {"self"}
    if not inspect.isclass(value) and signature.return_annotation is not None:
        assert entries(value, "Returns", "Yields")


@pytest.mark.parametrize("name", [name for name in PUBLIC if hasattr(PUBLIC[name], "OPTIONS")])
def test_each_pc_and_ksp_type_cites_a_paper(name):
    assert entries(PUBLIC[name], "References")


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in PLUMBING])
def test_the_example_runs(name, tmp_path, monkeypatch):
    if name.startswith("plot_"):
        pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    # No names are given, so an example must import all that it uses.
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted and not outcome.failed
