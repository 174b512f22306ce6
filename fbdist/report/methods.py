"""A methods paragraph with the settings of a run, and the papers that it rests on."""

from collections.abc import Iterable, Iterator
from typing import Any

from fbdist.job.units import Length
from fbdist.pipeline import JobPlan
from fbdist.words import format_length, format_sides, listed

#: By the words with which the paragraph cites each.
PAPERS = {
    "Kjer et al. 2025": "Kjer HM et al. (2025). Bridging the 3D geometrical organisation of white matter "
    "pathways across anatomical length scales and species. eLife. doi:10.7554/eLife.94917",
    "Trinkle et al. 2021": "Trinkle S, Foxley S, Kasthuri N, La Rivière P (2021). Synchrotron x-ray "
    "microcomputed tomography as a validation dataset for diffusion MRI in whole mouse brain. "
    "Magn Reson Med 86:1067–1076. doi:10.1002/mrm.28776",
    "Schurr and Mezer 2021": "Schurr R, Mezer AA (2021). The glial framework reveals white-matter fiber "
    "architecture in human and primate brains. Science.",
    "Liu et al. 2024": "Liu CJ et al. (2024). Three-dimensional fiber orientation mapping of the human brain "
    "at micrometer resolution. Research Square preprint. doi:10.21203/rs.3.rs-4725871/v1",
    "Frangi et al. 1998": "Frangi AF, Niessen WJ, Vincken KL, Viergever MA (1998). Multiscale vessel "
    "enhancement filtering. MICCAI, Lecture Notes in Computer Science 1496:130–137.",
    "Tournier et al. 2019": "Tournier JD et al. (2019). MRtrix3: a fast, flexible and open software "
    "framework for medical image processing and visualisation. NeuroImage 202:116137.",
    "Tariq et al. 2016": "Tariq M et al. (2016). Bingham–NODDI: mapping anisotropic orientation dispersion "
    "of neurites using diffusion MRI. NeuroImage 133:207–223.",
    "Garyfallidis et al. 2012": "Garyfallidis E et al. (2012). QuickBundles, a method for tractography "
    "simplification. Front Neurosci 6:175.",
    "Smith et al. 2015": "Smith RE, Tournier JD, Calamante F, Connelly A (2015). SIFT2: enabling dense "
    "quantitative assessment of brain white matter connectivity using streamlines tractography. "
    "NeuroImage 119:338–351.",
    "Tournier et al. 2007": "Tournier JD, Calamante F, Connelly A (2007). Robust determination of the fibre "
    "orientation distribution in diffusion MRI. NeuroImage 35:1459–1472.",
    "Veraart et al. 2016": "Veraart J et al. (2016). Denoising of diffusion MRI using random matrix theory. "
    "NeuroImage 142:394–406.",
    "Kellner et al. 2016": "Kellner E, Dhital B, Kiselev VG, Reisert M (2016). Gibbs-ringing artifact "
    "removal based on local subvoxel-shifts. Magn Reson Med 76:1574–1581.",
    "Tyson et al. 2022": "Tyson AL et al. (2022). Accurate determination of marker location within "
    "whole-brain microscopy images. Sci Rep 12:867.",
    "Avants et al. 2008": "Avants BB, Epstein CL, Grossman M, Gee JC (2008). Symmetric diffeomorphic image "
    "registration with cross-correlation. Med Image Anal 12:26–41.",
}


def methods_of(plan: JobPlan, summary: dict[str, Any]) -> tuple[str, list[str]]:
    """The paragraph, and the papers that it cites."""
    shape, sides = " × ".join(f"{n:,}" for n in plan.grid.shape), format_sides(plan.grid.voxel_um)
    opening = (
        f"The scan, of {shape} voxels (z × y × x) of {sides}, was analysed with fbdist "
        f"{summary['versions']['fbdist']}."
    )
    parts = (_preparation, _orientation, _mask, _fods, _tracking, _analysis, _atlas, _reference, _dmri)
    text = " ".join([opening, *(sentence for part in parts for sentence in part(plan))])
    return text, [paper for words, paper in PAPERS.items() if words in text]


def _length(plan: JobPlan, length: Length) -> str:
    return format_length(length.um(plan.grid))


def _preparation(plan: JobPlan) -> Iterator[str]:
    given, steps = plan.job.input, []
    if given.rings:
        steps.append("cleared of ring artefacts")
    if given.has_tiles:
        steps.append(
            "stitched from tiles" + " with a flat-field correction" * bool(given.stitching.flat_field)
        )
    if given.stripes:
        steps.append("cleared of stripes, seams and changes of brightness between slices")
    if given.crop:
        steps.append("cropped")
    if given.downsample:
        steps.append(f"downsampled from voxels of {format_sides(plan.whole_grid.voxel_um)}")
    if given.denoise:
        steps.append(f"smoothed by a Gaussian of {_length(plan, given.denoise)}")
    if steps:
        yield f"It had first been {listed(steps)}."
    if sections := given.sections:
        how = {"rigid": "rigidly", "deformable": "rigidly and then deformably"}.get(sections.align)
        kept = ", keeping the movement that went on through the stack" * (sections.trend == "keep")
        yield (
            f"Its sections were aligned {how}{kept}." if how else "Its sections were taken to be in register."
        )
        if sections.bridge:
            yield f"Gaps of up to {sections.bridge} sections were interpolated from either side."


def _orientation(plan: JobPlan) -> Iterable[str]:
    return plan.modality.describe(plan.job, plan.job.orientation, plan.grid)


def _mask(plan: JobPlan) -> Iterator[str]:
    conditions = []
    for key, value in plan.job.mask.model_dump(mode="json", exclude_defaults=True).items():
        if key[:4] in ("min_", "max_"):
            quantity = {"fa": "FA", "confidence": "confidence (Trinkle et al. 2021)"}.get(key[4:], key[4:])
            level = f"{value:g}" if isinstance(value, float) else _threshold(value)
            conditions.append(f"{quantity} at {'least' if key[:4] == 'min_' else 'most'} {level}")
        elif (
            key in ("path", "structure", "hemisphere", "name", "box", "sphere", "union", "minus")
            and "a given region" not in conditions
        ):
            conditions.append("a given region")
    mask = plan.job.mask
    if mask.local:
        margin = f" by {mask.local.margin:.0%}" * bool(mask.local.margin)
        conditions.append(
            f"being {mask.local.keep}er{margin} than the mean within {_length(plan, mask.local.radius)}"
        )
    if mask.smooth:
        yield f"For the mask, the intensity was averaged over {_length(plan, mask.smooth)}."
    if conditions:
        yield f"Voxels were kept by {listed(conditions)}."
    for radius, verb in (
        (mask.close, "closed"),
        (mask.open, "opened"),
        (mask.shrink, "shrunk"),
        (mask.grow, "grown"),
    ):
        if radius:
            yield f"The mask was {verb} with a radius of {_length(plan, radius)}."


def _threshold(given: str) -> str:
    named = {"otsu": "Otsu's threshold", "tissue": "the end of the background's peak in the histogram"}
    return named.get(given) or f"its percentile {given.removesuffix('%')}"


def _fods(plan: JobPlan) -> Iterator[str]:
    if fod := plan.fods:
        cell = format_sides(fod.fod.grid.voxel_um)
        yield (
            f"Fibre orientation distributions (FODs) were formed in cells of {cell} "
            f"(Trinkle et al. 2021), as spherical harmonics to order {fod.lmax} in the basis of MRtrix3 "
            "(Tournier et al. 2019)."
        )


def _tracking(plan: JobPlan) -> Iterator[str]:
    if not ((tracking := plan.job.tracking) and plan.tracking):
        return
    seeds = tracking.seeds
    if tracking.target:
        start = f"random seeds, until {tracking.target:,} were kept or the limit on seeds was reached"
    elif seeds.spacing:
        start = f"seeds {_length(plan, seeds.spacing)} apart"
    else:
        start = f"{seeds.count:,} random seeds" if seeds.count else "given seeds"
    limits = [f"steps of {_length(plan, tracking.step)}", f"at most {tracking.max_angle:g}° of turn per step"]
    if tracking.max_gap and tracking.max_gap.value:
        limits.append(f"gaps of up to {_length(plan, tracking.max_gap)} bridged where fibre resumed")
    if tracking.memory:
        limits.append(f"a memory of {_length(plan, tracking.memory)}")
    if tracking.min_length.value:
        limits.append(f"a least length of {_length(plan, tracking.min_length)}")
    if tracking.max_length:
        limits.append(f"a greatest length of {_length(plan, tracking.max_length)}")
    yield f"Streamlines were tracked {plan.tracking.words} from {start}, with {listed(limits)}."
    if kinds := [kind for kind in ("include", "exclude", "stop") if getattr(tracking, kind)]:
        yield f"They were constrained by {listed(kinds)} regions."
    if way := tracking.direction:
        bounds = [
            f"{word} {degrees:g}°"
            for word in ("within", "beyond")
            if (degrees := getattr(way, word)) is not None
        ]
        how = f"{listed(bounds)} of" if bounds else "mainly along"
        yield f"Only those that ran, from end to end, {how} the axis {way.axis} were kept."


def _analysis(plan: JobPlan) -> Iterator[str]:
    analysis = plan.job.analysis
    if plan.job.regions or (analysis and (analysis.peaks or analysis.histogram)):
        yield "Dispersion was measured by fitting Bingham distributions (Tariq et al. 2016)."
    if analysis and analysis.clusters:
        distance = _length(plan, analysis.clusters.distance)
        yield f"Streamlines were clustered by QuickBundles at {distance} (Garyfallidis et al. 2012)."
    if analysis and analysis.weights:
        yield "Streamlines were weighted to match fibre density, in the manner of SIFT2 (Smith et al. 2015)."
    if analysis and analysis.profiles:
        yield "Maps were interpolated at equal distances along oriented streamlines, and averaged by bundle."
    if analysis and analysis.laminae:
        yield "Laminae were found by sorting voxels by direction, and measured along their common normal."
    if analysis and analysis.compare:
        yield "Regions were compared by Kolmogorov–Smirnov, Wilcoxon rank-sum and Brown–Forsythe tests."


def _atlas(plan: JobPlan) -> Iterator[str]:
    if not (atlas := plan.job.atlas):
        return
    if atlas.transform:
        how = (
            "brainreg (Tyson et al. 2022)"
            if atlas.transform.format == "brainreg"
            else "ANTs (Avants et al. 2008)"
        )
    else:
        how = "an affine transform" + " and then a cubic B-spline" * (atlas.registration != "affine")
        how += ", on mutual information, local correlation and the brain's outline"
    yield f"The atlas {plan.facts['atlas']} was registered to the scan by {how}."


def _reference(plan: JobPlan) -> Iterator[str]:
    if (reference := plan.job.reference) and reference.method != "none":
        kind = {"deformable": "affine and then cubic B-spline"}.get(reference.method, reference.method)
        yield f"The scan was moved onto a second by {kind} registration on mutual information."
    if reference and reference.result:
        yield "Each voxel's direction was compared with that of the nearest voxel in a second result."


def _dmri(plan: JobPlan) -> Iterator[str]:
    if not (dmri := plan.job.dmri):
        return
    if dmri.bvals or dmri.gradients:
        steps = ["denoised by MP-PCA (Veraart et al. 2016)"] * dmri.denoise
        steps += ["cleared of Gibbs ringing (Kellner et al. 2016)"] * bool(dmri.gibbs)
        deconvolved = "csd" in (dmri.model, *(model.fit for model in dmri.models.values()))
        steps.append(
            "fitted with tensors"
            + " and by constrained spherical deconvolution (Tournier et al. 2007)" * deconvolved
        )
        yield f"Diffusion MRI was {listed(steps)}, using DIPY."
    if dmri.plane and dmri.plane.slice is None:
        yield "The section's plane in the MRI was found by a search on mutual information."
    if plan.in_plane and (dmri.bvals or dmri.gradients or dmri.fitted):
        yield "The MRI's peaks were projected into the section's plane, and those steeper than 60° left out."
    if dmri.method != "none":
        kind = {"syn": "affine and then SyN (Avants et al. 2008)", "deformable": "affine"}.get(
            dmri.method, dmri.method
        )
        warped = ", and then deformed by a cubic B-spline" * (dmri.method == "deformable")
        yield f"The scan was moved onto the MRI by {kind} registration, using DIPY{warped}."
    elif dmri.transform:
        yield "The scan was moved onto the MRI by a given transform."
