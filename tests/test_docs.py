"""Every Python example in the docs runs, and every link leads somewhere."""

import json
import re
import runpy
import shutil
from pathlib import Path

import matplotlib
import pytest

import jaxrl_mpc

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOK = ROOT / "examples" / "tour.ipynb"


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def marked(page):
    trains = re.search(r"\b(train|train_on_env|learn)\(", "".join(examples(page)))
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if trains else [])


def run(sources, name):
    namespace = {"__name__": "__main__"}
    for source in sources:
        exec(compile(source, name, "exec"), namespace)
    return namespace


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    assert set(run(examples(page), page.name)) - {"__name__", "__builtins__"}


def test_links_lead_to_files():
    for page in PAGES:
        prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_exists_and_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in jaxrl_mpc.__all__:
        assert getattr(jaxrl_mpc, name) is not None
        assert re.search(rf"`{name}[`(]", reference), name


def test_every_setting_and_parameter_group_is_documented():
    settings, method = jaxrl_mpc.TrainingSettings, (ROOT / "docs" / "method.md").read_text("utf-8")
    assert [name for name in settings.model_fields if f" {name}: " not in settings.__doc__] == []
    groups = jaxrl_mpc.Policy.__annotations__["parameters"].__dataclass_fields__
    first_column = " ".join(re.findall(r"^\| (.*?) \|", method, re.MULTILINE))
    assert [name for name in groups if f"`{name}`" not in first_column] == []


def code_cells():
    cells = json.loads(NOTEBOOK.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def test_the_notebook_is_stored_with_its_plots():
    cells = code_cells()
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(o["output_type"] == "error" or o.get("name") == "stderr" for o in outputs)


@pytest.mark.slow
def test_the_notebook_runs(monkeypatch):
    monkeypatch.chdir(NOTEBOOK.parent)
    with matplotlib.rc_context({"backend": "agg"}):
        found = run(["".join(cell["source"]) for cell in code_cells()], NOTEBOOK.name)
    found["plt"].close("all")
    assert found["comparison"].gap_closed("learned")[0] > 0.9


@pytest.mark.slow
def test_an_own_rule_finds_the_plants_parameters():
    found = runpy.run_path(str(ROOT / "examples" / "own_rule.py"))
    assert found["gap_closed"] > 0.9
    learned = found["training"].policy.parameters.model
    for name, true in found["case"].plant.parameters.items():
        assert learned[name] == pytest.approx(true, rel=0.25)


@pytest.mark.slow
@pytest.mark.thorough
def test_an_own_sensitivity_reaches_training(monkeypatch):
    found = runpy.run_path(str(ROOT / "examples" / "own_sensitivity.py"))
    method, sizes = found["Riccati"], set()

    class Watched(method):
        def solve(self, system, point, target):
            sizes.add(point.size)
            return super().solve(system, point, target)

    monkeypatch.delenv("JAXRL_MPC_TRACE_CACHE", raising=False)
    assert found["gap_closed_with"](Watched()) > 0.8
    assert len(sizes) == 2  # the RTO's system and the ENMPC's
