"""From the job's MRI files to the stages that give `dmri_b0`, `dmri_fa`, `dmri_fod` and the rest."""

import numpy as np

from fbdist.engine.plan import Plan
from fbdist.formats import gradients as tables
from fbdist.formats.mri import MriImage
from fbdist.job.dmri import Dmri
from fbdist.methods.dmri.gradients import LEAST_DIRECTIONS, Gradients, Shell
from fbdist.reference.dmri.blocks import SCALAR
from fbdist.reference.dmri.fitted import CopyVolume, plan_fitted
from fbdist.reference.dmri.fitting import Deconvolve, FindResponse, FitMicroFa, FitTensors
from fbdist.reference.dmri.signal import Denoise, IngestMri, MeanB0, RemoveGibbs


def plan_models(plan: Plan, job: Dmri) -> MriImage:
    """Returns the image whose grid all are on."""
    image, mask = (MriImage(path) if path else None for path in (job.path, job.mask))
    main = MriImage(job.fitted[1].path) if job.fitted else image
    assert main is not None
    for key, other in (("path", image), ("mask", mask)):
        if other and other is not main:
            _check_volume_beside(plan, f"dmri.{key}", other, main)
    if job.bvals or job.gradients:
        _plan_fits(plan, job, main, mask)
        return main
    if image and image.count > 1:
        message = f"{image.location} has {image.count} volumes. Add their bvals and bvecs, or gradients."
        raise plan.error("dmri.path", message)
    if image:
        plan.add(CopyVolume(plan, "dmri_b0", image, SCALAR))
    if job.fitted:
        plan_fitted(plan, *job.fitted, main, mask)
    return main


def _check_volume_beside(plan: Plan, key: str, image: MriImage, main: MriImage) -> None:
    if image.count > 1:
        raise plan.error(key, f"{image.location} has {image.count} volumes. Give a single one.")
    near = np.allclose(image.grid.affine_mm, main.grid.affine_mm, atol=1e-5 * main.grid.vox_um)
    if image.grid.shape != main.grid.shape or not near:
        raise plan.error(key, f"{image.location} is not on the grid of {main.location}. Resample it to that.")


def _plan_fits(plan: Plan, job: Dmri, image: MriImage, given_mask: MriImage | None) -> None:
    gradients = _read_gradients(plan, job, image)
    shells = [shell for shell in gradients.shells if len(shell.volumes) >= LEAST_DIRECTIONS]
    weighted = np.flatnonzero(gradients.b)
    volumes = (
        _shell_at(plan, "tensor_shell", job.tensor_shell, gradients).volumes if job.tensor_shell else weighted
    )
    if not shells or not gradients.highest_order(volumes, 2):
        message = (
            f"needs a shell of {LEAST_DIRECTIONS} directions, spread over the sphere. {_listed(gradients)}"
        )
        raise plan.error("dmri.gradients" if job.gradients else "dmri.bvecs", message)
    if job.micro_fa and len(shells) < 2:
        message = f"needs two shells, and the data have one shell. {_listed(gradients)} Remove the key."
        raise plan.error("dmri.micro_fa", message)
    shell = max(shells, key=lambda shell: (len(shell.volumes), shell.b))
    shell = _shell_at(plan, "fod_shell", job.fod_shell, gradients) if job.fod_shell else shell
    lmax = job.lmax or max(2, gradients.highest_order(shell.volumes))
    plan.facts |= {"dmri_shells_s_per_mm2": [round(s.b) for s in gradients.shells], "dmri_lmax": lmax}

    series = plan.add(IngestMri(plan, image)).series
    if job.denoise:
        series = plan.add(Denoise(plan, series)).series
    if job.gibbs:
        series = plan.add(
            RemoveGibbs(plan, series, "zyx".index("z" if job.gibbs is True else job.gibbs))
        ).series
    mask = plan.add(MeanB0(plan, series, gradients, given_mask)).mask
    plan.add(FitTensors(plan, series, mask, gradients, volumes))
    if job.micro_fa is not False and len(shells) > 1:
        plan.add(FitMicroFa(plan, series, mask, gradients, shells))
    plan.add(Deconvolve(plan, series, mask, plan.add(FindResponse(plan, series, gradients, shell, lmax))))


def _read_gradients(plan: Plan, job: Dmri, image: MriImage) -> Gradients:
    if job.gradients:
        key, file, table = "gradients", job.gradients, tables.read_mrtrix(job.gradients, image)
    else:
        assert job.bvals and job.bvecs
        key, file, table = "bvals", job.bvals, tables.read_fsl(job.bvals, job.bvecs, image)
    try:
        return Gradients.of(*table)
    except ValueError as error:
        raise plan.error(f"dmri.{key}", f"{file}: {error}") from None


def _shell_at(plan: Plan, key: str, b: float, gradients: Gradients) -> Shell:
    shell = min(gradients.shells, key=lambda shell: abs(shell.b - b))
    if abs(shell.b - b) > max(80, 0.1 * b) or len(shell.volumes) < LEAST_DIRECTIONS:
        message = f"no shell of at least {LEAST_DIRECTIONS} directions has b = {b:g}. {_listed(gradients)}"
        raise plan.error(f"dmri.{key}", message)
    return shell


def _listed(gradients: Gradients) -> str:
    return f"The table has {', '.join(map(str, gradients.shells[:12]))}."
