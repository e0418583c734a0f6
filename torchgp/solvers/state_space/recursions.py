"""The passes over sorted rows, for numba. Importing this module imports numba.

Row i has the ends pᵢ and qᵢ, and Aᵢ leads to it from the row before. Then K + noise = L diag(d) Lᵀ, where
Lᵢⱼ = pᵢ · Aᵢ ⋯ Aⱼ₊₁ wⱼ. This is a Kalman filter that carries S, the part of the state's covariance that is explained:

    S ← Aᵢ S Aᵢᵀ;  v = qᵢ − S pᵢ;  dᵢ = pᵢ · v + noiseᵢ;  wᵢ = v / dᵢ;  S ← S + dᵢ wᵢ wᵢᵀ

Going back, Λ ← (I − pᵢ wᵢᵀ) Aᵢ₊₁ᵀ Λ Aᵢ₊₁ (I − wᵢ pᵢᵀ) + pᵢ pᵢᵀ / dᵢ is the information in the later rows.

Boundary c lies between rows c − 1 and c. States are kept at regular boundaries, in `marks`, and a pass gives them at
any ascending `wanted` boundaries by going on from there. With no marks it starts from the end, and so makes them.

Every pass takes the state's size m, A's `entries`, zeroed `work` (SLOTS, m + 1, m), the `planes` (count, n + 1), and
`varies`, which is 0 if p and q have one row for all.
"""

import math
from typing import Any

import numba

from torchgp.solvers.state_space.inlining import inlined
from torchgp.solvers.state_space.stride import stride_for

SLOTS = 5
_NEGLIGIBLE = 1e-150

Array = Any
_stride = inlined(stride_for)


@inlined
def _entry(entries: Array, planes: Array, number: int, i: int, back: bool) -> tuple[int, int, float]:
    """Of Aᵢ, or going `back` of its transpose."""
    row = entries[number, 0]
    column = entries[number, 1]
    plane = entries[number, 2]
    value = 1.0 if plane < 0 else planes[numba.uint64(plane), numba.uint64(i)]
    return numba.uint64(column if back else row), numba.uint64(row if back else column), value


@inlined
def _dot(m: int, a: Array, b: Array) -> float:
    total = 0.0
    for j in range(m):
        total += a[j] * b[j]
    return total


@inlined
def _add(m: int, total: Array, factor: float, part: Array) -> None:
    for j in range(m):
        total[j] += factor * part[j]


@inlined
def _set(m: int, out: Array, factor: float, given: Array) -> None:
    for j in range(m):
        out[j] = factor * given[j]


@inlined
def _copy(m: int, out: Array, given: Array) -> None:
    for row in range(m):
        _set(m, out[row], 1.0, given[row])


@inlined
def _clear(m: int, out: Array) -> None:
    for j in range(m):
        out[j] = 0.0


@inlined
def _move(m: int, entries: Array, planes: Array, i: int, back: bool, vector: Array, spare: Array) -> None:
    """vector ← A vector."""
    _clear(m, spare)
    for number in range(len(entries)):
        row, column, value = _entry(entries, planes, number, i, back)
        spare[row] += value * vector[column]
    _set(m, vector, 1.0, spare)


@inlined
def _move_left(m: int, entries: Array, planes: Array, i: int, back: bool, out: Array, given: Array) -> None:
    """out ← A given."""
    for j in range(m):
        _clear(m, out[j])
    for number in range(len(entries)):
        row, column, value = _entry(entries, planes, number, i, back)
        _add(m, out[row], value, given[column])


@inlined
def _move_right(m: int, entries: Array, planes: Array, i: int, back: bool, out: Array, given: Array) -> None:
    """out ← given Aᵀ."""
    for j in range(m):
        _clear(m, out[j])
    for number in range(len(entries)):
        row, column, value = _entry(entries, planes, number, i, back)
        for j in range(m):
            out[j, row] += value * given[j, column]


@inlined
def _move_both(m: int, entries: Array, planes: Array, i: int, back: bool, matrix: Array, half: Array) -> None:
    """half ← matrix Aᵀ, and matrix ← A half."""
    _move_right(m, entries, planes, i, back, half, matrix)
    _move_left(m, entries, planes, i, back, matrix, half)


@inlined
def _explain(m: int, explained: Array, w: Array, pivot: float) -> None:
    for row in range(m):
        _add(m, explained[row], pivot * w[row], w)


@inlined
def factorise(
    m: int, entries: Array, work: Array, planes: Array, varies: int,
    p: Array, q: Array, noise: Array, least: float, w: Array, pivots: Array, marks: Array,
) -> bool:  # fmt: skip
    """Fill w, the pivots d and the marks of S. False if a pivot is not above `least` times its diagonal entry."""
    explained = work[0]
    half = work[1]
    v = work[2, 0]
    for i in range(len(noise)):
        if i & (_stride(m) - 1) == 0:
            _copy(m, marks[i // _stride(m)], explained)
        p_i = p[i * varies]
        q_i = q[i * varies]
        _move_both(m, entries, planes, i, False, explained, half)
        for row in range(m):
            v[row] = q_i[row] - _dot(m, explained[row], p_i)
        pivots[i] = pivot = _dot(m, p_i, v) + noise[i]
        if not pivot > least * (_dot(m, p_i, q_i) + noise[i]):
            return False
        _set(m, v, 1 / pivot, v)
        _set(m, w[i], 1.0, v)
        _explain(m, explained, v, pivot)
    _copy(m, marks[len(marks) - 1], explained)
    return True


@inlined
def solve(
    m: int, entries: Array, work: Array, planes: Array, varies: int,
    p: Array, w: Array, pivots: Array, given: Array, out: Array,
) -> None:  # fmt: skip
    """Each row of `out` becomes (K + noise)⁻¹ times that of `given`."""
    state = work[0, 0]
    spare = work[1, 0]
    for column in range(len(given)):
        _clear(m, state)
        for i in range(len(pivots)):
            _move(m, entries, planes, i, False, state, spare)
            error = given[column, i] - _dot(m, p[i * varies], state)
            _add(m, state, error, w[i])
            out[column, i] = error / pivots[i]
        _clear(m, state)
        for i in range(len(pivots) - 1, -1, -1):
            _move(m, entries, planes, i + 1, True, state, spare)
            out[column, i] = weight = out[column, i] - _dot(m, w[i], state)
            _add(m, state, weight, p[i * varies])


@inlined
def earlier_sums(
    m: int, entries: Array, work: Array, planes: Array, varies: int,
    q: Array, weights: Array, marks: Array, wanted: Array, out: Array,
) -> None:  # fmt: skip
    """Σ A ⋯ A qⱼ weightⱼ over the rows before each boundary, at the last of them: (wanted, rows of `weights`, m)."""
    state = work[0, 0]
    spare = work[1, 0]
    for column in range(len(weights)):
        _clear(m, state)
        at = 0
        for place in range(len(wanted)):
            mark = wanted[place] // _stride(m)
            if len(marks) and mark * _stride(m) > at:
                at = mark * _stride(m)
                _set(m, state, 1.0, marks[mark, column])
            while at < wanted[place]:
                _move(m, entries, planes, at, False, state, spare)
                _add(m, state, weights[column, at], q[at * varies])
                at += 1
            _set(m, out[place, column], 1.0, state)


@inlined
def later_sums(
    m: int, entries: Array, work: Array, planes: Array, varies: int,
    p: Array, weights: Array, marks: Array, wanted: Array, out: Array,
) -> None:  # fmt: skip
    """Σ Aᵀ ⋯ Aᵀ pⱼ weightⱼ over the rows after each boundary, at the first of them."""
    state = work[0, 0]
    spare = work[1, 0]
    for column in range(len(weights)):
        _clear(m, state)
        at = weights.shape[1]
        for place in range(len(wanted) - 1, -1, -1):
            mark = (wanted[place] + _stride(m) - 1) // _stride(m)
            if len(marks) and mark * _stride(m) < at:
                at = mark * _stride(m)
                _set(m, state, 1.0, marks[mark, column])
            while at > wanted[place]:
                _move(m, entries, planes, at, True, state, spare)
                at -= 1
                _add(m, state, weights[column, at], p[at * varies])
            _set(m, out[place, column], 1.0, state)


@inlined
def explained_covariances(
    m: int, entries: Array, work: Array, planes: Array, varies: int,
    w: Array, pivots: Array, marks: Array, wanted: Array, out: Array,
) -> None:  # fmt: skip
    """S at each boundary, after the row before it."""
    explained = work[0]
    half = work[1]
    at = 0
    for place in range(len(wanted)):
        mark = wanted[place] // _stride(m)
        if mark * _stride(m) > at:
            at = mark * _stride(m)
            _copy(m, explained, marks[mark])
        while at < wanted[place]:
            _move_both(m, entries, planes, at, False, explained, half)
            _explain(m, explained, w[at], pivots[at])
            at += 1
        _copy(m, out[place], explained)


@inlined
def _rotate(kept: Array, cleared: Array, a: float, b: float) -> float:
    """Turn two rows by the rotation that takes (a, b) to (length, 0), and return that length."""
    length = math.sqrt(a * a + b * b)
    cosine = a / length
    sine = b / length
    for j in range(len(kept)):
        kept[j], cleared[j] = cosine * kept[j] + sine * cleared[j], cosine * cleared[j] - sine * kept[j]
    return length


@inlined
def information_roots(
    m: int, entries: Array, work: Array, planes: Array, varies: int,
    p: Array, w: Array, pivots: Array, marks: Array, wanted: Array, out: Array, inverse_diagonal: Array,
) -> None:  # fmt: skip
    """The triangle R with Rᵀ R = Λ at each boundary, and the inverse's diagonal at the rows that are passed.

    Λ itself is as large as the inverse, and beside nearly tied rows its rounding would swamp a variance.
    """
    root = work[0]
    moved = work[1]
    image = work[2, 0]
    at = len(pivots)
    for place in range(len(wanted) - 1, -1, -1):
        mark = (wanted[place] + _stride(m) - 1) // _stride(m)
        if len(marks) and mark * _stride(m) < at:
            at = mark * _stride(m)
            _copy(m, root, marks[mark])
        while at > wanted[place]:
            _move_right(m, entries, planes, at, True, moved, root)
            at -= 1
            for row in range(m):
                image[row] = _dot(m, moved[row], w[at])
            if len(inverse_diagonal):
                inverse_diagonal[at] = 1 / pivots[at] + _dot(m, image, image)
            # Once the image is turned into the first row, (I − w pᵀ) changes that row alone.
            for row in range(m - 1, 0, -1):
                if abs(image[row]) > _NEGLIGIBLE:
                    image[row - 1] = _rotate(moved[row - 1], moved[row], image[row - 1], image[row])
            _add(m, moved[0], -image[0], p[at * varies])
            _set(m, moved[m], 1 / math.sqrt(pivots[at]), p[at * varies])
            for column in range(m):
                for row in range(column + 1, m + 1):
                    if abs(moved[row, column]) > _NEGLIGIBLE:
                        _rotate(moved[column, column:], moved[row, column:], moved[column, column], moved[row, column])
                    moved[row, column] = 0.0
            _copy(m, root, moved)
        _copy(m, out[place], root)


@inlined
def unexplained_map(
    m: int, entries: Array, work: Array, planes: Array, varies: int,
    p: Array, w: Array, first: int, last: int, out: Array,
) -> None:  # fmt: skip
    """(I − w pᵀ) A ⋯ A (I − w pᵀ) over the rows between two boundaries: what they leave of a covariance."""
    product = work[0]
    moved = work[1]
    seen = work[2, 0]
    for row in range(m):
        moved[row, row] = 1.0
    for i in range(first, last):
        if i > first:
            _move_left(m, entries, planes, i, False, moved, product)
        _clear(m, seen)
        for row in range(m):
            _add(m, seen, p[i * varies, row], moved[row])
        for row in range(m):
            for j in range(m):
                value = moved[row, j] - w[i, row] * seen[j]
                product[row, j] = value if abs(value) > _NEGLIGIBLE else 0.0  # It decays into slow denormal numbers.
    _copy(m, out, product)


@inlined
def pull_determinant(
    m: int, entries: Array, work: Array, planes: Array, varies: int,
    p: Array, w: Array, pivots: Array, marks: Array, halves: Array, weight: float,
    on_planes: Array, on_p: Array, on_q: Array, on_noise: Array,
) -> None:  # fmt: skip
    """Add the gradient of weight · log |K + noise|, by `factorise` in reverse, where the gradient for S is −Λ."""
    explained = work[0]
    half = work[1]
    information = work[2]
    pulled = work[3, 0]
    on_v = work[3, 1]
    image = work[4, 0]
    spare = work[4, 1]
    for mark in range(len(marks) - 2, -1, -1):
        first = mark * _stride(m)
        last = min(len(pivots), (mark + 1) * _stride(m))
        _copy(m, explained, marks[mark])
        for i in range(first, last):
            _move_both(m, entries, planes, i, False, explained, half)
            _copy(m, halves[i - first], half)
            _explain(m, explained, w[i], pivots[i])
        for i in range(last - 1, first - 1, -1):
            end = i * varies
            kept_half = halves[i - first]
            _move_both(m, entries, planes, i + 1, True, information, half)
            for row in range(m):
                pulled[row] = _dot(m, information[row], w[i])
            inverse = 1 / pivots[i] + _dot(m, pulled, w[i])
            for row in range(m):
                on_v[row] = inverse * p[end, row] - 2 * pulled[row]
            for row in range(m):
                for j in range(m):
                    information[row, j] += p[end, row] * (on_v[j] + pulled[j]) - pulled[row] * p[end, j]
                image[row] = _dot(m, kept_half[row], on_v)
            _move(m, entries, planes, i, False, image, spare)
            for row in range(m):
                on_p[end, row] += weight * (inverse * pivots[i] * w[i, row] - image[row])
            _add(m, on_q[end], weight, on_v)
            on_noise[i] += weight * inverse
            for number in range(len(entries)):
                row = entries[number, 0]
                column = entries[number, 1]
                plane = entries[number, 2]
                if plane >= 0:
                    on_planes[plane, i] -= 2 * weight * _dot(m, information[row], kept_half[column])


@inlined
def pull_outer(
    m: int, entries: Array, work: Array, planes: Array, varies: int,
    p: Array, q: Array, left: Array, right: Array, sums: Array,
    on_planes: Array, on_p: Array, on_q: Array, on_noise: Array,
) -> None:  # fmt: skip
    """Add the gradient of Σ (leftᵀ right) ∘ (K + noise), for a symmetric leftᵀ right. `sums` is room for n states."""
    state = work[0, 0]
    spare = work[1, 0]
    for number in range(len(left)):
        _clear(m, state)
        for i in range(len(sums)):
            end = i * varies
            both = left[number, i] * right[number, i]
            _set(m, sums[i], 1.0, state)
            _move(m, entries, planes, i, False, state, spare)
            for row in range(m):
                on_p[end, row] += 2 * left[number, i] * state[row] + both * q[end, row]
            _add(m, state, right[number, i], q[end])
            on_noise[i] += both
        _clear(m, state)
        for i in range(len(sums) - 1, -1, -1):
            end = i * varies
            both = left[number, i] * right[number, i]
            _move(m, entries, planes, i + 1, True, state, spare)
            for row in range(m):
                on_q[end, row] += 2 * right[number, i] * state[row] + both * p[end, row]
            _add(m, state, left[number, i], p[end])
            for place in range(len(entries)):
                row = entries[place, 0]
                column = entries[place, 1]
                plane = entries[place, 2]
                if plane >= 0:
                    on_planes[plane, i] += 2 * state[row] * sums[i, column]
