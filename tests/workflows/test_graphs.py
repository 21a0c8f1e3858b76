"""Every graph builds and nests, and the shipped recipes are valid."""

import pickle
import tomllib

import pytest
from nipype import IdentityInterface, Node, Workflow

from dwireg_workflows.api import load_image
from dwireg_workflows.core.registration.registry import METHODS
from dwireg_workflows.errors import InputError
from dwireg_workflows.interfaces import StageNode
from dwireg_workflows.workflows import ImageSize, init_registration_wf, init_template_wf, init_validation_wf
from dwireg_workflows.workflows.recipe import Recipe
from tests.support import ROOT


def stages(workflow):
    return {node.name: node for node in workflow._get_all_nodes() if isinstance(node, StageNode)}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_its_interface_in_every_workflow(method):
    pair = stages(init_registration_wf(method=method, omp_nthreads=3))[method.replace("-", "_")]
    assert pair.interface.preset == {"method": method} and pair.n_procs == 3
    assert pickle.loads(pickle.dumps(pair)).interface.preset == pair.interface.preset
    assert stages(init_template_wf(2, method=method))["round3_sub-02"].inputs.step["method"] in (method, "affine")
    plan = {"validation": {"methods": [method], "seeds": [1, 2], "noise": [0, 0.05]}}
    assert sum(name.startswith("score_") for name in stages(init_validation_wf(settings=plan))) == 4


def test_jobs_number_about_subjects_times_rounds():
    nodes = stages(init_template_wf(20)).values()
    assert sum(not node.run_without_submitting for node in nodes) == 20 * (9 + 3) + 9 + 3


def test_requests_grow_with_the_image():
    small, large = (
        stages(init_registration_wf(size=size))["resample"]
        for size in (ImageSize(300_000, 20), ImageSize(3_658_350, 288))
    )
    assert small.mem_gb < 1.5 and large.mem_gb > 12 and large.minutes > small.minutes


def test_two_templates_nest_in_a_host_and_run_on_nipype_s_own_plugin(cohort, tmp_path):
    host, source = Workflow("host", str(tmp_path)), Node(IdentityInterface(["scans"]), "source")
    source.inputs.scans = cohort.scans[:2]
    for name, size in ("coarse", 9), ("coarser", 11):
        settings = {"template": {"voxel_size": size, "linear_rounds": 1}}
        host.connect(
            source,
            "scans",
            init_template_wf(2, method="rigid", transforms_only=True, settings=settings, name=name),
            "inputnode.in_files",
        )
    finished = {node.fullname: node for node in host.run()}
    sizes = [
        load_image(finished[f"host.{name}.template"].result.outputs.fa_file).grid.voxel_size[0]
        for name in ("coarse", "coarser")
    ]
    assert sizes == [9, 11]


def test_unknown_labels_are_refused():
    with pytest.raises(InputError, match="not among"):
        init_template_wf(3, settings={"template": {"weights": {"sub-9": 2}}})
    with pytest.raises(InputError, match="not a subject's label"):
        init_template_wf(["sub-1", "../sub-2"])


def test_the_register_recipe_holds_the_defaults():
    recipe = Recipe.build(tomllib.loads((ROOT / "workflows/register.toml").read_text()))
    assert recipe.in_full("auto") == Recipe().in_full("auto")
