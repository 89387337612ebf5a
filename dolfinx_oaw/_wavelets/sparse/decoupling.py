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

# Partners have phases within 45°: a gradient has nothing to gain from a curl.
_ALIKE = 0.7
# Energies, of 1 at the start, that are round-off; and that are plainly negative.
_SPENT, _NEGATIVE = 1e-12, -1e-3


@compiled
def _orthogonalise(
    B: CSR, phases: np.ndarray, order: np.ndarray, gain: float, most: int, out: CSR
) -> None:
    """Row i is e_i + g, where g minimises the energy among partners that are chosen greedily."""
    pointers, columns, values = B
    image, places = np.zeros(len(order)), np.full(len(order), -1, np.int32)
    members, g, y = np.empty(most + 1, np.int64), np.empty(most + 1), np.empty(most + 1)
    L = np.zeros((most + 1, most + 1))
    out[0][0] = 0
    for i in range(len(out[0]) - 1):
        turn, count, energy = np.conj(phases[i]), 1, 1.0
        members[0], g[0], places[i] = i, 1.0, 0
        while count <= most and energy > _SPENT:
            for n in range(count):
                for k in range(pointers[members[n]], pointers[members[n] + 1]):
                    image[columns[k]] += g[n] * (turn * values[k]).real
            best, largest = -1, gain * energy
            for n in range(count):
                for j in columns[pointers[members[n]] : pointers[members[n] + 1]]:
                    square, image[j] = image[j] ** 2, 0.0
                    is_open = j < len(pointers) - 1 and places[j] < 0 and order[j] < order[i]
                    if square > largest and is_open and (turn * phases[j]).real > _ALIKE:
                        best, largest = int(j), square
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
            if pivot < _SPENT or energy - coupling**2 / pivot < _NEGATIVE:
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


def decoupling(B: Matrix, classes: np.ndarray, gain: float, most: int) -> Matrix:
    """A real G for which G B Gᵀ is nearer to diagonal. Collective.

    Args:
        B: With a diagonal of modulus 1.
        classes: Whole numbers that put the rows in order, ahead of their own numbers.
        gain: The share of a row's energy that a further partner must take.
        most: The most partners of a row.
    """
    rows, ghosts = B.with_rows(B.halo.ghosts)
    halo = Halo(B.rows, ghosts)
    with shared_errors(B.comm):
        out = allocate(B.rows.size, (most + 1) * B.rows.size, float)
    order = halo.extend(classes * np.int64(B.rows.total) + B.rows.numbers())
    _orthogonalise(arrays(rows), halo.extend(B.diagonal), order, gain, most, out)
    return Matrix(finish(out, rows.shape[1]), B.rows, halo)
