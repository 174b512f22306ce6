"""A methods paragraph with the settings of a run, and the papers that it rests on."""

from collections.abc import Iterator
from typing import Any

from fbdist.engine.plan import Plan
from fbdist.figures.sheet import format_length
from fbdist.job.nissl import Nissl
from fbdist.job.tensor import StructureTensor
from fbdist.job.units import Length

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
    "Tournier et al. 2019": "Tournier JD et al. (2019). MRtrix3: a fast, flexible and open software "
    "framework for medical image processing and visualisation. NeuroImage 202:116137.",
    "Tariq et al. 2016": "Tariq M et al. (2016). Bingham–NODDI: mapping anisotropic orientation dispersion "
    "of neurites using diffusion MRI. NeuroImage 133:207–223.",
    "Garyfallidis et al. 2012": "Garyfallidis E et al. (2012). QuickBundles, a method for tractography "
    "simplification. Front Neurosci 6:175.",
    "Tournier et al. 2007": "Tournier JD, Calamante F, Connelly A (2007). Robust determination of the fibre "
    "orientation distribution in diffusion MRI. NeuroImage 35:1459–1472.",
    "Veraart et al. 2016": "Veraart J et al. (2016). Denoising of diffusion MRI using random matrix theory. "
    "NeuroImage 142:394–406.",
    "Kellner et al. 2016": "Kellner E, Dhital B, Kiselev VG, Reisert M (2016). Gibbs-ringing artifact "
    "removal based on local subvoxel-shifts. Magn Reson Med 76:1574–1581.",
    "Avants et al. 2008": "Avants BB, Epstein CL, Grossman M, Gee JC (2008). Symmetric diffeomorphic image "
    "registration with cross-correlation. Med Image Anal 12:26–41.",
}
_TRACKERS = {
    "fact": "by FACT",
    "runge_kutta": "by Runge–Kutta integration of the interpolated directions",
    "fod_deterministic": "deterministically on the FODs",
    "fod_probabilistic": "probabilistically on the FODs",
}


def methods_of(plan: Plan, summary: dict[str, Any]) -> tuple[str, list[str]]:
    """The paragraph, and the papers that it cites."""
    shape = " × ".join(f"{n:,}" for n in plan.grid.shape)
    opening = (
        f"The scan, of {shape} voxels (z × y × x) of {_sides(plan.grid.voxel_um)}, was analysed with fbdist "
        f"{summary['versions']['fbdist']}."
    )
    parts = (_preparation, _orientation, _mask, _fods, _tracking, _analysis, _dmri)
    text = " ".join([opening, *(sentence for part in parts for sentence in part(plan))])
    return text, [paper for words, paper in PAPERS.items() if words in text]


def _sides(sides_um: Any) -> str:
    return " × ".join(map(format_length, sides_um[:1] if len(set(sides_um)) == 1 else sides_um))


def _length(plan: Plan, length: Length) -> str:
    return format_length(length.um(plan.grid))


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _scales(plan: Plan, pair: Any) -> str:
    return f"σ = {_length(plan, pair.sigma)}, ρ = {_length(plan, pair.rho)}"


def _preparation(plan: Plan) -> Iterator[str]:
    given, steps = plan.job.input, []
    if given.rings:
        steps.append("cleared of ring artefacts")
    if given.tiles:
        steps.append("stitched from tiles")
    if given.crop:
        steps.append("cropped")
    if given.downsample:
        steps.append(
            f"downsampled from voxels of {_sides(plan.facts.get('scan_voxel_um', plan.grid.voxel_um))}"
        )
    if given.denoise:
        steps.append(f"smoothed by a Gaussian of {_length(plan, given.denoise)}")
    if steps:
        yield f"It had first been {_listed(steps)}."


def _orientation(plan: Plan) -> Iterator[str]:
    method = plan.job.orientation
    if isinstance(method, StructureTensor):
        pairs: Any = method.scales or [method]
        scales = "; ".join(_scales(plan, pair) for pair in pairs)
        yield f"Fibre directions were taken from the structure tensor ({scales})."
        if method.scales:
            yield "Each voxel took the scale at which its FA, relative to that scale's maximum, was highest."
        if method.stride > 1:
            yield f"They were evaluated at a stride of {method.stride} voxels."
        yield f"Fractional anisotropy (FA) was computed with γ = {method.gamma:g} (Kjer et al. 2025)."
    elif isinstance(method, Nissl):
        yield (
            "In-plane fibre directions were taken from the 2D structure tensor of the Nissl stain "
            f"({_scales(plan, method)}), within ρ of the cells in each tile, by Otsu's threshold "
            "(Schurr and Mezer 2021). Each tile's angles were counted in bins of 3°, and the 95% interval of "
            "their peak was found by a 500-fold bootstrap."
        )
        if (method.white_matter or ("all" if plan.job.mask.path else "auto")) == "auto":
            yield "White matter was told from grey by the size of cell clusters."
    else:
        tilts = [f"{view.tilt:g}°" for view in plan.job.input.views or []]
        if len(tilts) == 1:
            yield "In-plane fibre directions were taken from one PS-OCT view (Liu et al. 2024)."
            return
        yield (
            "The 3D fibre axis of each pixel was fitted by least squares to the apparent birefringence and "
            f"orientation of PS-OCT views tilted by {_listed(tilts)} (Liu et al. 2024)."
        )
        if method.registration != "none":
            yield f"The views were aligned by {method.registration} registration of their birefringence."


def _mask(plan: Plan) -> Iterator[str]:
    conditions = []
    for key, value in plan.job.mask.model_dump(mode="json", exclude_defaults=True).items():
        if key[:4] in ("min_", "max_"):
            quantity = {"fa": "FA", "confidence": "confidence (Trinkle et al. 2021)"}.get(key[4:], key[4:])
            level = f"{value:g}" if isinstance(value, float) else _threshold(value)
            conditions.append(f"{quantity} at {'least' if key[:4] == 'min_' else 'most'} {level}")
        elif (
            key in ("path", "name", "box", "sphere", "union", "minus") and "a given region" not in conditions
        ):
            conditions.append("a given region")
    if conditions:
        yield f"Voxels were kept by {_listed(conditions)}."
    for radius, verb in ((plan.job.mask.close, "closed"), (plan.job.mask.open, "opened")):
        if radius:
            yield f"The mask was {verb} with a radius of {_length(plan, radius)}."


def _threshold(given: str) -> str:
    return "Otsu's threshold" if given == "otsu" else f"its percentile {given.removesuffix('%')}"


def _fods(plan: Plan) -> Iterator[str]:
    if (fod := plan.job.fod) and "fod" in plan.layers:
        cell = _sides(plan.layers["fod"].grid.voxel_um)
        yield (
            f"Fibre orientation distributions (FODs) were formed in cells of {cell} "
            f"(Trinkle et al. 2021), as spherical harmonics to order {fod.lmax} in the basis of MRtrix3 "
            "(Tournier et al. 2019)."
        )


def _tracking(plan: Plan) -> Iterator[str]:
    if not (tracking := plan.job.tracking):
        return
    seeds = tracking.seeds
    if seeds.spacing:
        start = f"seeds {_length(plan, seeds.spacing)} apart"
    else:
        start = f"{seeds.count:,} random seeds" if seeds.count else "given seeds"
    limits = [f"steps of {_length(plan, tracking.step)}", f"at most {tracking.max_angle:g}° of turn per step"]
    if tracking.algorithm.startswith("fod"):
        limits.append(f"an amplitude cutoff of {tracking.cutoff:g}")
    if tracking.min_length.value:
        limits.append(f"a least length of {_length(plan, tracking.min_length)}")
    if tracking.max_length:
        limits.append(f"a greatest length of {_length(plan, tracking.max_length)}")
    way = _TRACKERS[tracking.algorithm]
    if isinstance(plan.job.orientation, Nissl):
        way = "in the plane, " + way.replace("FODs", "tiles' histograms").replace(
            "FACT", "FACT on the tiles' peaks"
        )
    yield f"Streamlines were tracked {way} from {start}, with {_listed(limits)}."
    if kinds := [kind for kind in ("include", "exclude", "stop") if getattr(tracking, kind)]:
        yield f"They were constrained by {_listed(kinds)} regions."


def _analysis(plan: Plan) -> Iterator[str]:
    analysis = plan.job.analysis
    if plan.job.regions or (analysis and (analysis.peaks or analysis.histogram)):
        yield "Dispersion was measured by fitting Bingham distributions (Tariq et al. 2016)."
    if analysis and analysis.clusters:
        distance = _length(plan, analysis.clusters.distance)
        yield f"Streamlines were clustered by QuickBundles at {distance} (Garyfallidis et al. 2012)."
    if analysis and analysis.compare:
        yield "Regions were compared by Kolmogorov–Smirnov, Wilcoxon rank-sum and Brown–Forsythe tests."


def _dmri(plan: Plan) -> Iterator[str]:
    if not (dmri := plan.job.dmri):
        return
    if dmri.bvals or dmri.gradients:
        steps = ["denoised by MP-PCA (Veraart et al. 2016)"] * dmri.denoise
        steps += ["cleared of Gibbs ringing (Kellner et al. 2016)"] * bool(dmri.gibbs)
        steps.append("fitted with tensors and by constrained spherical deconvolution (Tournier et al. 2007)")
        yield f"Diffusion MRI was {_listed(steps)}, using DIPY."
    if dmri.method != "none":
        kind = {"syn": "affine and then SyN (Avants et al. 2008)"}.get(dmri.method, dmri.method)
        yield f"The scan was moved onto the MRI by {kind} registration, using DIPY."
    elif dmri.transform:
        yield "The scan was moved onto the MRI by a given transform."
