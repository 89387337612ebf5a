"""The dense inverses of a smoother's patches.

That of a symmetric patch is Mᵀ D⁻¹ M with a unit triangle M, which takes a third of the operations
and half the memory of a square. Its elimination does not pivot, so a patch in which the entries
would grow is left to LAPACK, as is one that is not symmetric.
"""

import numpy as np

from dolfinx_oaw._base import threads
from dolfinx_oaw._linalg.csr import CSR
from dolfinx_oaw._linalg.jit import compiled, inlined, streaming, subroutine
from dolfinx_oaw._linalg.lanes import Layout, axpy, load, store, turned, zero

# A patch may hold part of the kernel of curl or div, which the potentials' relaxation handles. Only
# a patch that this makes singular is shifted: elsewhere a shift could cancel a small mass term.
_SINGULAR, _SHIFTS = 1e9, (1e-15, 1e-6)
# Beside the diagonal entries: the most that a step of elimination adds, and a gap in symmetry.
_GROWTH, _ASYMMETRY = 1e3, 0.1 / _SINGULAR
# The bits of a patch's kind.
_COMPLEX, _SQUARE = 1, 2
_SHORT, _LANES = 16, 4
_ROW = (0.0,) * _LANES
_0, _1, _2 = map(np.uint64, range(3))

# The start of each patch; their dofs; each one's kind, and its start among the triangles or the
# squares; and those. A triangle has D⁻¹ on its diagonal. Any imaginary parts follow the real ones.
Patches = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The place of each dof in the patch, or −1; and with real and imaginary parts on the first axis, a
# patch, the row that a step subtracts, and the diagonal of the inverse; and that of the patch.
_Work = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@subroutine
def _gather(A: CSR, members: np.ndarray, position: np.ndarray, block: np.ndarray) -> bool:
    """Write a patch's real and imaginary part, and return whether it has the latter."""
    (pointers, columns, values), is_complex = A, False
    size = np.uint64(len(members))
    for m in range(size):
        position[members[m]] = m
        for k in range(size):
            block[0, m, k] = block[1, m, k] = 0
    for m in range(size):
        for k in range(pointers[members[m]], pointers[members[m] + _1]):
            if position[columns[k]] >= 0:
                place = np.uint64(position[columns[k]])
                block[0, m, place] += values[k].real
                block[1, m, place] += values[k].imag
                is_complex |= values[k].imag != 0
    for m in range(size):
        position[members[m]] = -1
    return is_complex


@subroutine
def _is_symmetric(block: np.ndarray, size: np.uint64, scales: np.ndarray) -> bool:
    """It also writes the sizes of the diagonal entries."""
    found = True
    for i in range(size):
        scales[i] = np.hypot(block[0, i, i], block[1, i, i])
        for k in range(i):
            gap = abs(block[0, i, k] - block[0, k, i]) + abs(block[1, i, k] - block[1, k, i])
            found &= gap * gap <= _ASYMMETRY**2 * scales[i] * scales[k]
    return found


@subroutine
def _eliminate(work: _Work, size: np.uint64, is_complex: bool, shift: float) -> float:
    """Turn the lower triangle into M and D⁻¹.

    Returns the largest product of a diagonal entry with the inverse's, or NaN if the entries grow.
    """
    _, block, step, diagonal, scales = work
    for i in range(size):
        for part in range(2):
            block[part, i, i] *= 1 + shift
            diagonal[part, i] = 0
    for k in range(size):
        modulus = np.hypot(block[0, k, k], block[1, k, k])
        a, b = block[0, k, k] / modulus / modulus, -block[1, k, k] / modulus / modulus
        # Row k of M is final. To its right stands column k of what is left of the patch.
        block[0, k, k], block[1, k, k], step[0, k], step[1, k] = a, b, 1, 0
        for i in range(k):
            step[0, i], step[1, i] = block[0, k, i], block[1, k, i]
        for i in range(k + _1):
            u, v = step[0, i] ** 2 - step[1, i] ** 2, 2 * step[0, i] * step[1, i]
            diagonal[0, i] += a * u - b * v
            diagonal[1, i] += a * v + b * u
        for i in range(k + _1, size):
            u, v = step[0, i], step[1, i] = block[0, i, k], block[1, i, k]
            block[0, i, k] = block[1, i, k] = 0
            if not u * u + v * v <= _GROWTH * scales[i] * modulus:
                return np.nan
        for i in range(k + _1, size):
            u, v = b * step[1, i] - a * step[0, i], -a * step[1, i] - b * step[0, i]
            if u == 0 and v == 0:
                continue
            # A last group runs past the diagonal, where nothing is read again.
            real, imaginary, groups = block[0, i], block[1, i], i // np.uint64(_LANES) + _1
            if is_complex:
                for g in range(groups):
                    p, q = load(step[0], g, _ROW), load(step[1], g, _ROW)
                    store(real, g, axpy(-v, q, axpy(u, p, load(real, g, _ROW))))
                    store(imaginary, g, axpy(v, p, axpy(u, q, load(imaginary, g, _ROW))))
            else:
                for g in range(groups):
                    store(real, g, axpy(u, load(step[0], g, _ROW), load(real, g, _ROW)))
    largest = 0.0
    for i in range(size):
        product = scales[i] * np.hypot(diagonal[0, i], diagonal[1, i])
        largest = max(largest, product if product < np.inf else np.inf)
    return largest


@streaming
def _factorise(A: CSR, patches: Patches, begin: int, end: int, work: _Work) -> None:
    """The triangles of some patches, from the start that the first has been given."""
    (starts, dofs, kinds, offsets, out, _), block = patches, work[1]
    used = np.uint64(offsets[begin])
    for p in range(begin, end):
        members, offsets[p], kinds[p] = dofs[starts[p] : starts[p + 1]], used, _SQUARE
        size = np.uint64(len(members))
        for shift in _SHIFTS:
            is_complex = _gather(A, members, work[0], block)
            if not _is_symmetric(block, size, work[4]):
                break
            condition = _eliminate(work, size, is_complex, shift)
            if condition >= _SINGULAR:
                continue
            if condition < _SINGULAR:
                kinds[p] = _COMPLEX * is_complex
                for part in range(1 + is_complex):
                    for i in range(size):
                        for k in range(i + _1):
                            out[used + k] = block[part, i, k]
                        used += i + _1
            break


@compiled
def _invert(block: np.ndarray) -> np.ndarray:
    """The inverse of a patch, shifted if it is singular."""
    diagonal = np.diag(block)
    for shift in _SHIFTS:
        np.fill_diagonal(block, diagonal * (1 + shift))
        try:
            inverse = np.linalg.inv(block)
        except Exception:
            continue
        if np.abs(np.diag(inverse) * diagonal).max() < _SINGULAR:
            return inverse
    return np.zeros_like(block)


@compiled
def _invert_squares(A: CSR, patches: Patches, work: _Work) -> None:
    (starts, dofs, kinds, offsets, _, out), (position, block), used = patches, work[:2], 0
    for p in np.flatnonzero(kinds == _SQUARE):
        members, offsets[p] = dofs[starts[p] : starts[p + 1]], used
        is_complex, size = _gather(A, members, position, block), len(members)
        real, imaginary = block[0, :size, :size], block[1, :size, :size]
        if is_complex:
            kinds[p] |= _COMPLEX
            for k, value in enumerate(_invert(real + 1j * imaginary).ravel()):
                out[used + k], out[used + real.size + k] = value.real, value.imag
        else:
            for k, value in enumerate(_invert(real.copy()).ravel()):
                out[used + k] = value
        used += (1 + is_complex) * real.size


def invert_patches(A: CSR, width: int, starts: np.ndarray, dofs: np.ndarray) -> Patches:
    """Those of a matrix with so many columns. Room that stays unwritten costs no memory."""
    sizes, parts = np.diff(starts).astype(np.int64), 1 + np.iscomplexobj(A[2])
    offsets = np.append(0, np.cumsum(parts * sizes * (sizes + 1) // 2))
    members, kinds = (
        (starts.astype(np.int64), dofs.astype(np.uint32)),
        np.zeros(len(sizes), np.int8),
    )
    patches = (*members, kinds, offsets, np.empty(offsets[-1]), np.empty(0))
    room = _LANES * (1 + sizes.max(initial=0) // _LANES)

    def create_work() -> _Work:
        block, (step, diagonal) = np.zeros((2, room, room)), np.zeros((2, 2, room))
        return np.full(width, -1, np.int32), block, step, diagonal, np.zeros(room)

    ranges = threads.split_rows(offsets, 10)
    threads.run(lambda part: _factorise(A, patches, part.start, part.stop, create_work()), ranges)
    if len(left := sizes[kinds == _SQUARE]):
        patches = (*patches[:5], np.empty(parts * np.sum(left**2)))
        _invert_squares(A, patches, create_work())
    return patches


@inlined
def add_inverse(
    patches: Patches,
    p: int,
    size: np.uint64,
    backward: bool,
    r: np.ndarray,
    x: np.ndarray,
    layout: Layout,
) -> None:
    """x += A_p⁻¹ r. Short rows come in the direction of the sweep, or none is fetched ahead."""
    is_reversed = backward and size < _SHORT
    kind, start, nothing = patches[2][p], np.uint64(patches[3][p]), zero(layout)
    is_square = kind & _SQUARE != 0
    entries = patches[5] if is_square else patches[4]
    shift = size * size if is_square else size * (size + _1) // _2
    for place in range(size):
        m = size - place - _1 if is_reversed else place
        row, count = (start + m * size, size) if is_square else (start + m * (m + _1) // _2, m)
        even, odd = nothing if is_square else load(r, m, layout), nothing
        if kind & _COMPLEX:
            for k in range(count):
                even = axpy(entries[row + k], load(r, k, layout), even)
                odd = axpy(entries[row + shift + k], load(r, k, layout), odd)
            odd = turned(odd)
        else:
            for k in range(_0, count - (count & _1), _2):
                even = axpy(entries[row + k], load(r, k, layout), even)
                odd = axpy(entries[row + k + _1], load(r, k + _1, layout), odd)
            if count & _1:
                odd = axpy(entries[row + count - _1], load(r, count - _1, layout), odd)
        total = axpy(1.0, even, odd)
        if not is_square and kind & _COMPLEX:
            imaginary = axpy(entries[row + shift + m], turned(total), nothing)
            total = axpy(entries[row + m], total, imaginary)
            other = turned(total)
            for k in range(m):
                term = axpy(entries[row + shift + k], other, load(x, k, layout))
                store(x, k, axpy(entries[row + k], total, term))
        elif not is_square:
            total = axpy(entries[row + m], total, nothing)
            for k in range(m):
                store(x, k, axpy(entries[row + k], total, load(x, k, layout)))
        store(x, m, axpy(1.0, total, load(x, m, layout)))
