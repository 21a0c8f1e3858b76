"""An fMRIPrep-style pipeline that nests the registration and carries an atlas's labels into a subject's space.

python host_workflow.py ATLAS_DWI ATLAS_LABELS SUBJECT_DWI OUT
"""

import os
import sys
from pathlib import Path

os.environ["NO_ET"] = "1"  # before Nipype is imported, or it asks a server for its latest version

from nipype import DataSink, IdentityInterface, Merge, Node, Workflow

from dwireg_workflows.interfaces import ApplyTransforms, StageNode
from dwireg_workflows.workflows import init_registration_wf


def init_labels_wf(*, omp_nthreads: int = 1, name: str = "labels_wf") -> Workflow:
    """Inputs: ``atlas_dwi``, ``atlas_labels`` and ``dwi``. Output: ``labels``, on the grid of ``dwi``."""
    inputnode = Node(IdentityInterface(["atlas_dwi", "atlas_labels", "dwi"]), "inputnode")
    outputnode = Node(IdentityInterface(["labels"]), "outputnode")
    registration_wf = init_registration_wf(transforms_only=True, omp_nthreads=omp_nthreads)
    chain = Node(Merge(1), "chain")
    move = StageNode(ApplyTransforms(kind="label", out_name="labels.nii.gz"), "move")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, registration_wf, [("dwi", "inputnode.fixed_file"), ("atlas_dwi", "inputnode.moving_file")]),
        (registration_wf, chain, [("outputnode.transform_file", "in1")]),
        (inputnode, move, [("atlas_labels", "in_file"), ("dwi", "reference_file")]),
        (chain, move, [("out", "transform_files")]),
        (move, outputnode, [("out_file", "labels")]),
    ])  # fmt: skip
    return workflow


def main(atlas_dwi: str, atlas_labels: str, dwi: str, out: str) -> None:
    labels_wf = init_labels_wf()
    labels_wf.get_node("inputnode").inputs.trait_set(atlas_dwi=atlas_dwi, atlas_labels=atlas_labels, dwi=dwi)
    pipeline = Workflow("pipeline", base_dir=f"{out}/work")
    pipeline.connect(labels_wf, "outputnode.labels", Node(DataSink(base_directory=out), "sink"), "@labels")
    pipeline.run("MultiProc", {"n_procs": 2})


if __name__ == "__main__":
    main(*(str(Path(word).absolute()) for word in sys.argv[1:]))
