"""From the job's MRI files to the stages that give `dmri_b0`, `dmri_fa`, `dmri_fod` and the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.formats import gradients as tables
from fbdist.formats.mri import MriImage
from fbdist.job.dmri import Dmri, Model
from fbdist.methods.dmri.gradients import LEAST_DIRECTIONS, Gradients, Shell
from fbdist.reference.dmri.fitted import CopyVolume, plan_fitted
from fbdist.reference.dmri.fitting import (
    Deconvolve,
    FindResponse,
    FitMicroFa,
    FitModel,
    FitTensorLobes,
    FitTensors,
)
from fbdist.reference.dmri.signal import Denoise, IngestMri, MeanB0, RemoveGibbs
from fbdist.reference.registration.blocks import LABEL, SCALAR
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer


@dataclass(frozen=True)
class FibreModel:
    """One account of the fibres in the MRI."""

    name: str
    #: What ends the names of its results. The job's first model has none.
    suffix: str
    fod: Layer
    peaks: Layer
    #: Above zero where a seed may lie.
    fibre: Layer
    #: False where its FODs are lobes that only stand for peaks.
    has_shape: bool


@dataclass(frozen=True)
class Models:
    """What the job's files allow, on the grid of `image`."""

    image: MriImage
    b0: Layer | None = None
    fa: Layer | None = None
    micro_fa: Layer | None = None
    fibres: Sequence[FibreModel] = ()


def plan_models(draft: Draft, job: Dmri) -> Models:
    image, mask, fa = (MriImage(path) if path else None for path in (job.path, job.mask, job.fa))
    main = MriImage(job.fitted[1].path) if job.fitted else image
    assert main is not None
    for key, other in (("path", image), ("mask", mask), ("fa", fa)):
        if other and other is not main:
            _check_volume_beside(draft, f"dmri.{key}", other, main)
    if job.bvals or job.gradients:
        return _plan_fits(draft, job, main, mask)
    if image and image.count > 1:
        message = f"{image.location} has {image.count} volumes. Add their bvals and bvecs, or gradients."
        raise draft.error("dmri.path", message)
    b0 = draft.add(CopyVolume(draft, "dmri_b0", image, SCALAR)).layer if image else None
    given_fa = draft.add(CopyVolume(draft, "dmri_fa", fa, SCALAR)).layer if fa else None
    if not job.fitted:
        return Models(main, b0, given_fa)
    within = draft.add(CopyVolume(draft, "dmri_mask", mask, LABEL)).layer if mask else None
    kind = job.fitted[0]
    fod, peaks, amplitude, *of_tensor = plan_fitted(draft, *job.fitted, main, within).layers
    fibres = [FibreModel(kind, "", fod, peaks, amplitude, kind == "fod")]
    fibres += [_plan_ready(draft, name, model, main, within) for name, model in job.models.items()]
    return Models(main, b0, of_tensor[0] if of_tensor else given_fa, None, fibres)


def _plan_ready(draft: Draft, name: str, model: Model, main: MriImage, mask: Layer | None) -> FibreModel:
    assert model.fitted
    kind, given = model.fitted
    _check_grid(draft, f"dmri.models.{name}.{kind}.path", image := MriImage(given.path), main)
    fod, peaks, amplitude, *_ = plan_fitted(draft, kind, given, image, mask, name).layers
    return FibreModel(name, f"_{name}", fod, peaks, amplitude, kind == "fod")


def _check_volume_beside(draft: Draft, key: str, image: MriImage, main: MriImage) -> None:
    if image.count > 1:
        raise draft.error(key, f"{image.location} has {image.count} volumes. Give a single one.")
    _check_grid(draft, key, image, main)


def _check_grid(draft: Draft, key: str, image: MriImage, main: MriImage) -> None:
    near = np.allclose(image.grid.affine_mm, main.grid.affine_mm, atol=1e-5 * main.grid.vox_um)
    if image.grid.shape != main.grid.shape or not near:
        raise draft.error(
            key, f"{image.location} is not on the grid of {main.location}. Resample it to that."
        )


def _plan_fits(draft: Draft, job: Dmri, image: MriImage, given_mask: MriImage | None) -> Models:
    gradients, table_key = _read_gradients(draft, job, image), "gradients" if job.gradients else "bvecs"
    shells = [shell for shell in gradients.shells if len(shell.volumes) >= LEAST_DIRECTIONS]

    def tensor_volumes(key: str, b: float | None) -> NDArray[np.intp]:
        volumes = _shell_at(draft, key, b, gradients).volumes if b else np.flatnonzero(gradients.b)
        if not gradients.highest_order(volumes, 2):
            message = f"needs {LEAST_DIRECTIONS} directions, spread over the sphere. {_listed(gradients)}"
            raise draft.error(f"dmri.{table_key}", message)
        return volumes

    volumes = tensor_volumes("tensor_shell", job.tensor_shell)
    if job.micro_fa and len(shells) < 2:
        message = f"needs two shells, and the data have one shell. {_listed(gradients)} Remove the key."
        raise draft.error("dmri.micro_fa", message)
    draft.facts["dmri_shells_s_per_mm2"] = [round(s.b) for s in gradients.shells]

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
        if not any(map(gradients.is_shell, shells)):
            draft.warnings.append("The diffusion data have no shells, so microscopic FA is unreliable.")

    def plan_fit(name: str, suffix: str, key: str, model: Model) -> FibreModel:
        fit: FitModel
        if model.fit == "tensor":
            used = tensor_volumes(key, model.shell) if model.shell else volumes
            fit = FitTensorLobes(draft, series, mean.mask, gradients, used, suffix)
        else:
            shell = _shell_to_deconvolve(draft, key, model.shell or job.fod_shell, gradients)
            lmax = model.lmax or max(2, gradients.highest_order(shell.volumes))
            draft.facts[f"dmri_lmax{suffix}"], layers = lmax, (mean.b0, mean.mask, fa, axis)
            response = draft.add(FindResponse(draft, series, gradients, shell, lmax, layers, suffix))
            fit = Deconvolve(draft, series, mean.mask, response)
        fod, peaks = draft.add(fit).layers
        return FibreModel(name, suffix, fod, peaks, mean.mask, model.fit == "csd")

    fibres = [plan_fit(job.model, "", "fod_shell", Model(fit=job.model, lmax=job.lmax))]
    for name, model in job.models.items():
        fibres.append(
            plan_fit(name, f"_{name}", f"models.{name}.shell", model)
            if model.fit
            else _plan_ready(draft, name, model, image, mean.mask)
        )
    return Models(image, mean.b0, fa, micro_fa, fibres)


def _shell_to_deconvolve(draft: Draft, key: str, b: float | None, gradients: Gradients) -> Shell:
    shell = max(gradients.shells, key=lambda shell: (len(shell.volumes), shell.b))
    shell = _shell_at(draft, key, b, gradients) if b else shell
    remedy = "Set dmri.model to tensor, which takes any b-values, or give ready FODs."
    if len(shell.volumes) < LEAST_DIRECTIONS:
        message = (
            f"has no shell of {LEAST_DIRECTIONS} directions to deconvolve. {_listed(gradients)} {remedy}"
        )
        raise draft.error("dmri.path", message)
    if not gradients.is_shell(shell):
        low, high = gradients.b[shell.volumes].min(), gradients.b[shell.volumes].max()
        draft.warnings.append(
            f"The diffusion data do not lie on shells. Only the {len(shell.volumes)} of their "
            f"{len(gradients.b)} volumes with b from {low:.0f} to {high:.0f} are deconvolved, so the FODs "
            f"are unreliable. {remedy}"
        )
    return shell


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
