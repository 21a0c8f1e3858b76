"""The flags of the commands that build a template."""

from argparse import ArgumentParser

from dwireg_workflows import descriptions
from dwireg_workflows.cli.flags import KINDS, SWITCH


def add_template(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("template")
    group.add_argument(
        "--voxel-size", dest="template.voxel_size", type=float, metavar="MM", help=descriptions.VOXEL_SIZE
    )
    group.add_argument(
        "--rounds", dest="template.rounds", type=int, metavar="N", help="most nonrigid rounds (default: 6)"
    )
    group.add_argument(
        "--build-from",
        dest="template.build_from",
        nargs="+",
        metavar="LABEL",
        help="build from these subjects, then register the rest",
    )
    group.add_argument("--weights", nargs="+", metavar="LABEL=W", help="subjects' weights in the template (default: 1)")
    group.add_argument(
        "--average", dest="template.average", choices=["mean", "robust"], help=f"{descriptions.AVERAGE} (default: mean)"
    )
    group.add_argument(
        "--leave-one-out",
        dest="template.leave_one_out",
        **SWITCH,
        help="register each subject to the average of the others (default: for up to 15 subjects)",
    )
    group.add_argument(
        "--no-leave-one-out",
        dest="template.leave_one_out",
        action="store_const",
        const=False,
        help="register each subject to the average of all",
    )
    group.add_argument(
        "--longitudinal",
        dest="template.longitudinal",
        **SWITCH,
        help="first build each person's own template from their sessions, and the study's from those",
    )
    group.add_argument(
        "--fixels",
        dest="template.fixels",
        **SWITCH,
        help="also write each scan's FD, log FC and FDC on the template's fixels",
    )
    group.add_argument("--marks", metavar="TABLE", help="leave out the scans marked bad in this table from a report")
    group.add_argument("--response", dest="fod.response", nargs="+", metavar="FILE", help=descriptions.RESPONSE)
    group.add_argument("--skip-failed", dest="template.skip_failed", **SWITCH, help=descriptions.SKIP_FAILED)
    group.add_argument(
        "--template", metavar="PATH", help="build nothing; register to this earlier output folder, or to this image"
    )
    group.add_argument(
        "--template-mask", metavar="FILE", help="brain mask of the template, if that is given as an image"
    )
    group.add_argument("--template-kind", choices=KINDS, help="what that image shows (default: as --kind)")
    add_references(parser)


def add_references(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("standard space and atlas")
    group.add_argument(
        "--standard", dest="standard.image", metavar="IMAGE", help="also bring the results to this image's space"
    )
    group.add_argument("--standard-kind", dest="standard.kind", choices=KINDS, help="what the standard image shows")
    group.add_argument(
        "--standard-mask", dest="standard.mask", metavar="FILE", help=f"the standard image's {descriptions.MASK}"
    )
    group.add_argument(
        "--standard-name", dest="standard.name", metavar="NAME", help="the space's name in files (default: standard)"
    )
    group.add_argument(
        "--atlas",
        dest="atlas.labels",
        metavar="LABELS",
        help="measure each scan in these regions, which lie in the standard space, or else in the template's",
    )
    group.add_argument(
        "--atlas-names",
        dest="atlas.names",
        metavar="TABLE",
        help="the regions' names: a BIDS dseg.tsv, a FreeSurfer colour table or FSL's atlas XML",
    )
