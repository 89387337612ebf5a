"""Wavelets that a diagonal preconditions, in any medium and on any mesh.

Plain wavelets can be nearly dependent in energy: those of a conducting grain with no coarse
vertex, for example, or of a flat cell. So each is made orthogonal to the few earlier ones that
take most of its energy, its *partners*. That is an adaptive factorised approximate inverse (FSAI),
used as a change of basis. It is triangular, so the span stays the same.
"""

import numpy as np

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.csr import CSR, allocate, arrays, finish
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._linalg.jit import compiled, streaming
from dolfinx_oaw._linalg.matrix import Matrix

# An energy, of 1 at the start, that is round-off.
_SPENT = 1e-12


@streaming
def _best_partner(
    B: CSR, members: np.ndarray, g: np.ndarray, order: np.ndarray, image: np.ndarray, least: float
) -> int:
    """The earlier row with the largest entry in g B, if its square exceeds the least; or −1."""
    (pointers, columns, values), best = B, -1
    for n in range(len(members)):
        for k in range(pointers[members[n]], pointers[members[n] + 1]):
            image[columns[k]] += g[n] * values[k]
    for m in members:
        image[m] = 0
    for m in members:
        for k in range(pointers[m], pointers[m + 1]):
            j = columns[k]
            square, image[j] = image[j].real ** 2 + image[j].imag ** 2, 0
            if square > least and j < len(pointers) - 1 and order[j] < order[members[0]]:
                best, least = int(j), square
    return best


@compiled
def _orthogonalise(
    B: CSR, diagonal: np.ndarray, order: np.ndarray, gain: float, most: int, out: CSR
) -> None:
    """Row i is e_i + g, with (e_i + g) B = 0 on the partners, whose matrix is L D Lᵀ."""
    (pointers, columns, values), kind = B, diagonal.dtype
    image, places = np.zeros(len(order), kind), np.full(len(order), -1, np.int32)
    members, L = np.empty(most + 1, np.int64), np.zeros((most + 1, most + 1), kind)
    g, y, D = np.empty(most + 1, kind), np.empty(most + 1, kind), np.empty(most + 1, kind)
    out[0][0] = 0
    for i in range(len(out[0]) - 1):
        count, energy = 1, diagonal[i]
        members[0], g[0], places[i] = i, 1, 0
        while count <= most and abs(energy) > _SPENT:
            best = _best_partner(B, members[:count], g, order, image, gain * abs(energy))
            if best < 0:
                break
            # One more row of the factor. Column 0 is for the coupling to i.
            row = L[count]
            row[:] = 0
            for k in range(pointers[best], pointers[best + 1]):
                if places[columns[k]] >= 0:
                    row[places[columns[k]]] = values[k]
            pivot, coupling = diagonal[best], row[0]
            for n in range(1, count):
                for m in range(1, n):
                    row[n] -= row[m] * D[m] * L[n, m]
                row[n] /= D[n]
                pivot, coupling = pivot - row[n] ** 2 * D[n], coupling - row[n] * D[n] * y[n]
            if abs(pivot) < _SPENT:
                break
            members[count], places[best], D[count], y[count] = best, count, pivot, coupling / pivot
            energy -= coupling**2 / pivot
            count += 1
            for n in range(count - 1, 0, -1):
                g[n] = -y[n]
                for m in range(n + 1, count):
                    g[n] -= L[m, n] * g[m]
        start = out[0][i]
        for n in range(count):
            out[1][start + n], out[2][start + n], places[members[n]] = members[n], g[n], -1
        out[0][i + 1] = start + count


def decoupling(B: Matrix, classes: np.ndarray, gain: float, most: int) -> Matrix:
    """A G for which G B Gᵀ is nearer to diagonal. Collective.

    Args:
        B: With a diagonal of modulus 1.
        classes: Whole numbers that put the rows in order, ahead of their own numbers.
        gain: The share of a row's energy that a further partner must take.
        most: The most partners of a row.
    """
    rows, ghosts = B.with_rows(B.halo.ghosts)
    halo = Halo(B.rows, ghosts)
    with shared_errors(B.comm):
        out = allocate(B.rows.size, (most + 1) * B.rows.size, B.local.dtype)
    order = halo.extend(classes * np.int64(B.rows.total) + B.rows.numbers())
    _orthogonalise(arrays(rows), halo.extend(B.diagonal), order, gain, most, out)
    return Matrix(finish(out, rows.shape[1]), B.rows, halo)
