"""From the job's MRI files to the stages that give `dmri_b0`, `dmri_fa`, `dmri_fod` and the rest."""

from dataclasses import dataclass

import numpy as np

from fbdist.formats import gradients as tables
from fbdist.formats.mri import MriImage
from fbdist.job.dmri import Dmri
from fbdist.methods.dmri.gradients import LEAST_DIRECTIONS, Gradients, Shell
from fbdist.reference.dmri.fitted import CopyVolume, plan_fitted
from fbdist.reference.dmri.fitting import Deconvolve, FindResponse, FitMicroFa, FitTensors
from fbdist.reference.dmri.signal import Denoise, IngestMri, MeanB0, RemoveGibbs
from fbdist.reference.registration.blocks import SCALAR
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer


@dataclass(frozen=True)
class Models:
    """What the job's files allow, on the grid of `image`."""

    image: MriImage
    b0: Layer | None = None
    mask: Layer | None = None
    fa: Layer | None = None
    micro_fa: Layer | None = None
    fod: Layer | None = None
    peaks: Layer | None = None
    #: Of models that came ready.
    amplitude: Layer | None = None


def plan_models(draft: Draft, job: Dmri) -> Models:
    image, mask = (MriImage(path) if path else None for path in (job.path, job.mask))
    main = MriImage(job.fitted[1].path) if job.fitted else image
    assert main is not None
    for key, other in (("path", image), ("mask", mask)):
        if other and other is not main:
            _check_volume_beside(draft, f"dmri.{key}", other, main)
    if job.bvals or job.gradients:
        return _plan_fits(draft, job, main, mask)
    if image and image.count > 1:
        message = f"{image.location} has {image.count} volumes. Add their bvals and bvecs, or gradients."
        raise draft.error("dmri.path", message)
    b0 = draft.add(CopyVolume(draft, "dmri_b0", image, SCALAR)).layer if image else None
    if not job.fitted:
        return Models(main, b0)
    ready = plan_fitted(draft, *job.fitted, main, mask)
    fod, peaks, amplitude, *of_tensor = ready.layers
    return Models(main, b0, ready.mask, of_tensor[0] if of_tensor else None, None, fod, peaks, amplitude)


def _check_volume_beside(draft: Draft, key: str, image: MriImage, main: MriImage) -> None:
    if image.count > 1:
        raise draft.error(key, f"{image.location} has {image.count} volumes. Give a single one.")
    near = np.allclose(image.grid.affine_mm, main.grid.affine_mm, atol=1e-5 * main.grid.vox_um)
    if image.grid.shape != main.grid.shape or not near:
        raise draft.error(
            key, f"{image.location} is not on the grid of {main.location}. Resample it to that."
        )


def _plan_fits(draft: Draft, job: Dmri, image: MriImage, given_mask: MriImage | None) -> Models:
    gradients = _read_gradients(draft, job, image)
    shells = [shell for shell in gradients.shells if len(shell.volumes) >= LEAST_DIRECTIONS]
    weighted = np.flatnonzero(gradients.b)
    volumes = (
        _shell_at(draft, "tensor_shell", job.tensor_shell, gradients).volumes
        if job.tensor_shell
        else weighted
    )
    if not shells or not gradients.highest_order(volumes, 2):
        message = (
            f"needs a shell of {LEAST_DIRECTIONS} directions, spread over the sphere. {_listed(gradients)}"
        )
        raise draft.error("dmri.gradients" if job.gradients else "dmri.bvecs", message)
    if job.micro_fa and len(shells) < 2:
        message = f"needs two shells, and the data have one shell. {_listed(gradients)} Remove the key."
        raise draft.error("dmri.micro_fa", message)
    shell = max(shells, key=lambda shell: (len(shell.volumes), shell.b))
    shell = _shell_at(draft, "fod_shell", job.fod_shell, gradients) if job.fod_shell else shell
    lmax = job.lmax or max(2, gradients.highest_order(shell.volumes))
    draft.facts |= {"dmri_shells_s_per_mm2": [round(s.b) for s in gradients.shells], "dmri_lmax": lmax}

    series = draft.add(IngestMri(draft, image)).series
    if job.denoise:
        series = draft.add(Denoise(draft, series)).series
    if job.gibbs:
        series = draft.add(
            RemoveGibbs(draft, series, "zyx".index("z" if job.gibbs is True else job.gibbs))
        ).series
    mean, micro_fa = draft.add(MeanB0(draft, series, gradients, given_mask)), None
    fa, _, axis = draft.add(FitTensors(draft, series, mean.mask, gradients, volumes)).layers
    if job.micro_fa is not False and len(shells) > 1:
        (micro_fa,) = draft.add(FitMicroFa(draft, series, mean.mask, gradients, shells)).layers
    response = draft.add(FindResponse(draft, series, gradients, shell, lmax, (mean.b0, mean.mask, fa, axis)))
    return Models(
        image,
        mean.b0,
        mean.mask,
        fa,
        micro_fa,
        *draft.add(Deconvolve(draft, series, mean.mask, response)).layers,
    )


def _read_gradients(draft: Draft, job: Dmri, image: MriImage) -> Gradients:
    if job.gradients:
        key, file, table = "gradients", job.gradients, tables.read_mrtrix(job.gradients, image)
    else:
        assert job.bvals and job.bvecs
        key, file, table = "bvals", job.bvals, tables.read_fsl(job.bvals, job.bvecs, image)
    try:
        return Gradients.of(*table)
    except ValueError as error:
        raise draft.error(f"dmri.{key}", f"{file}: {error}") from None


def _shell_at(draft: Draft, key: str, b: float, gradients: Gradients) -> Shell:
    shell = min(gradients.shells, key=lambda shell: abs(shell.b - b))
    if abs(shell.b - b) > max(80, 0.1 * b) or len(shell.volumes) < LEAST_DIRECTIONS:
        message = f"no shell of at least {LEAST_DIRECTIONS} directions has b = {b:g}. {_listed(gradients)}"
        raise draft.error(f"dmri.{key}", message)
    return shell


def _listed(gradients: Gradients) -> str:
    return f"The table has {', '.join(map(str, gradients.shells[:12]))}."
