"""Wavelets that a diagonal preconditions, in any medium and on any mesh.

Plain wavelets can be nearly dependent in energy: those of a conducting grain with no coarse
vertex, for example, or of a flat cell. So each is made orthogonal to the few earlier ones that
take most of its energy. That is an adaptive factorised approximate inverse (FSAI), used as a
change of basis. It is triangular, so the span stays the same.
"""

import numpy as np

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.csr import CSR, allocate, arrays, finish
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._linalg.jit import compiled
from dolfinx_oaw._linalg.matrix import Matrix

# The share of its energy that a further partner must take, and the most partners.
_GAIN, _MOST = 0.07, 8


@compiled
def _orthogonalise(
    B: CSR, phases: np.ndarray, numbers: np.ndarray, gain: float, most: int, out: CSR
) -> None:
    """Row i is e_i + g, where g minimises the energy among partners that are chosen greedily."""
    pointers, columns, values = B
    image, places = np.zeros(len(numbers)), np.full(len(numbers), -1, np.int32)
    members, g, y = np.empty(most + 1, np.int64), np.empty(most + 1), np.empty(most + 1)
    L = np.zeros((most + 1, most + 1))
    out[0][0] = 0
    for i in range(len(out[0]) - 1):
        turn, count, energy = np.conj(phases[i]), 1, 1.0
        members[0], g[0], places[i] = i, 1.0, 0
        while count <= most and energy > 1e-12:
            for n in range(count):
                for k in range(pointers[members[n]], pointers[members[n] + 1]):
                    image[columns[k]] += g[n] * (turn * values[k]).real
            best, largest = -1, gain * energy
            for n in range(count):
                for j in columns[pointers[members[n]] : pointers[members[n] + 1]]:
                    square, image[j] = image[j] ** 2, 0.0
                    is_open = j < len(pointers) - 1 and places[j] < 0 and numbers[j] < numbers[i]
                    if square > largest and is_open and (turn * phases[j]).real > 0.7:
                        best, largest = np.int64(j), square
            if best < 0:
                break
            # One more row of the partners' Cholesky factor. Column 0 is their coupling to i.
            row = L[count]
            row[:] = 0
            for k in range(pointers[best], pointers[best + 1]):
                if places[columns[k]] >= 0:
                    row[places[columns[k]]] = (turn * values[k]).real
            pivot, coupling = (turn * phases[best]).real, row[0]
            for n in range(1, count):
                for m in range(1, n):
                    row[n] -= row[m] * L[n, m]
                row[n] /= L[n, n]
                pivot, coupling = pivot - row[n] ** 2, coupling - row[n] * y[n]
            # An energy that turns negative is a wave's, and no near dependence.
            if pivot < 1e-10 or energy - coupling**2 / pivot < -1e-3:
                break
            row[count], members[count], places[best] = np.sqrt(pivot), best, count
            y[count] = coupling / row[count]
            energy -= y[count] ** 2
            count += 1
            for n in range(count - 1, 0, -1):
                g[n] = -y[n]
                for m in range(n + 1, count):
                    g[n] -= L[m, n] * g[m]
                g[n] /= L[n, n]
        start = out[0][i]
        for n in range(count):
            out[1][start + n], out[2][start + n], places[members[n]] = members[n], g[n], -1
        out[0][i + 1] = start + count


def decoupling(B: Matrix, gain: float = _GAIN, most: int = _MOST) -> Matrix:
    """A real G for which G B Gᵀ is nearer to diagonal, given one of modulus 1. Collective."""
    rows, ghosts = B.with_rows(B.halo.ghosts)
    halo = Halo(B.rows, ghosts)
    with shared_errors(B.comm):
        out = allocate(B.rows.size, (most + 1) * B.rows.size, float)
    _orthogonalise(arrays(rows), halo.extend(B.diagonal), halo.global_indices(), gain, most, out)
    return Matrix(finish(out, rows.shape[1]), B.rows, halo)
