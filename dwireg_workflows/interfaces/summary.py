"""The step that sums up a study."""

from nipype.interfaces.base import traits

from dwireg_workflows.core.registration.registry import METHODS
from dwireg_workflows.interfaces import specs
from dwireg_workflows.interfaces.base import Stage
from dwireg_workflows.interfaces.fields import Dict, Enum, File, List, Str
from dwireg_workflows.stages import summary


class _SummariseCohortInputSpec(specs.StageInputSpec):
    subjects = List(traits.Str(), mandatory=True, desc="the subjects' labels, such as 'sub-01'")
    quality_files = List(File(), mandatory=True, desc="each subject's quality_file, from ExportSubject")
    template_file = File(mandatory=True, desc="the template_file of FinishTemplate")
    method = Enum(*METHODS, mandatory=True, desc="the method that these subjects were registered by")
    settings = Dict(
        mandatory=True, desc="the run's recipe with its defaults filled in, for the record and the methods paragraph"
    )
    dataset = Str(desc="the folder of the BIDS dataset that the scans came from, for the record")
    round_file = File(desc="the last AverageRound's round_file, if the template was built in this run")
    other_warnings = List(
        traits.List(traits.Str()), desc="the warnings of other stages, a list for each, for the top of the report"
    )


class _SummariseCohortOutputSpec(specs.StageOutputSpec):
    table_file = File(desc="a row for each subject, with its scores and whether it is an outlier, as TSV")
    metrics_file = File(desc="that table, the rounds and all warnings, as JSON, for ReportTemplate")


class SummariseCohort(Stage):
    """Write the cohort's table, a methods paragraph and the dataset's description.

    Subjects that earlier runs registered to the same template stay in the table, unless ``settings`` has them
    as ``marked_bad``.

    Examples
    --------
    >>> from dwireg_workflows.workflows.recipe import Recipe
    >>> summarise = SummariseCohort(subjects=["sub-01"], quality_files=["sub-01_quality.json"], method="affine")
    >>> summarise.inputs.template_file = "template.npz"
    >>> summarise.inputs.settings = Recipe(method="affine").in_full("affine")
    >>> summarise.run().outputs.table_file
    '.../metrics.tsv'
    """

    inputs: _SummariseCohortInputSpec
    input_spec = _SummariseCohortInputSpec
    output_spec = _SummariseCohortOutputSpec
    function = staticmethod(summary.summarise_cohort)
    title = "summarise"
