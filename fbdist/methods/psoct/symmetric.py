"""3-vectors and symmetric 3 × 3 matrices whose entries are SIMD vectors."""

from typing import Any

from fbdist.compiled import step
from fbdist.methods.simd import Vec, fma, splat

Vector = tuple[Vec, Vec, Vec]
#: xx, yy, zz, xy, xz, yz.
Matrix = tuple[Vec, Vec, Vec, Vec, Vec, Vec]


@step
def dot(a: Vector, b: tuple[Any, Any, Any]) -> Vec:
    return fma(a[0], b[0], fma(a[1], b[1], a[2] * b[2]))


@step
def zero_matrix() -> Matrix:
    zero = splat(0.0)
    return zero, zero, zero, zero, zero, zero


@step
def add_outer(m: Matrix, v: Vector, weight: Vec) -> Matrix:
    """m + weight · v vᵀ."""
    x, y, z = v
    a, b, c = x * weight, y * weight, z * weight
    return (
        fma(a, x, m[0]),
        fma(b, y, m[1]),
        fma(c, z, m[2]),
        fma(a, y, m[3]),
        fma(a, z, m[4]),
        fma(b, z, m[5]),
    )


@step
def inverse(m: Matrix) -> Matrix:
    xx, yy, zz, xy, xz, yz = m
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    d, e, f = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    scale = 1.0 / dot((xx, xy, xz), (a, d, e))
    return a * scale, b * scale, c * scale, d * scale, e * scale, f * scale


@step
def times(m: Matrix, v: Vector) -> Vector:
    return dot(v, (m[0], m[3], m[4])), dot(v, (m[3], m[1], m[5])), dot(v, (m[4], m[5], m[2]))
