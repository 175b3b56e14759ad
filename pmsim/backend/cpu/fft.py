"""FFTs of eight lines at once, which fill a SIMD vector with one complex number of each.

The algorithm is Stockham's, which needs no reordering, with radices of 8, 4, 3 and 5 (Van Loan
1992, Computational Frameworks for the FFT). A real row of n cells is taken as n/2 complex numbers.
"""

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..operands import Array
from .jit import helper, kernel, macro
from .simd import load, load_tiled, prefetch, shuffler, store
from .sweep import Planes

LINES = 8
LANES = 2 * LINES
HALF_ROOT_2 = 0.5**0.5
SINE_60 = 0.75**0.5
COSINE_72, COSINE_144 = np.cos([0.4 * np.pi, 0.8 * np.pi]).tolist()
SINE_72, SINE_144 = np.sin([0.4 * np.pi, 0.8 * np.pi]).tolist()

Line: TypeAlias = tuple[Array, Any, Any]
"""Eight lines side by side: a flat real array, their start in it, and the stride along them."""

_swapped = shuffler(n ^ 1 for n in range(LANES))
_zip_low = shuffler(n // 4 * 2 + n % 2 + LANES * (n // 2 % 2) for n in range(LANES))
_zip_high = shuffler(LINES + n // 4 * 2 + n % 2 + LANES * (n // 2 % 2) for n in range(LANES))


class Plan(NamedTuple):
    """For transforms of one length n in one direction."""

    radices: Array  # whose product is n
    half_radices: Array  # whose product is n/2
    roots: Array  # (cos, cos, sin, −sin) of each n-th root of unity. The inverse has the other sign
    signs: Array  # for multiplying by −i (or by i for the inverse), and for conjugating
    is_inverse: bool


@cache
def radices_of(length: int) -> tuple[int, ...] | None:
    """The radices of the passes, or None if the length has no such factors."""
    if length == 1:
        return ()
    for radix in (8, 4, 3, 5):
        rest = None if length % radix else radices_of(length // radix)
        if rest is not None:
            return radix, *rest
    return None


@cache
def plan_for(length: int, real: np.dtype, is_inverse: bool) -> Plan:
    way = -1 if is_inverse else 1
    angles = way * 2 * np.pi * np.arange(length) / length
    roots = np.column_stack([np.cos(angles), np.cos(angles), np.sin(angles), -np.sin(angles)])
    whole, half = (np.array(radices_of(n)) for n in (length, length // 2))
    return Plan(
        whole, half, roots.astype(real).ravel(), np.array([way, -way, 1, -1], real), is_inverse
    )


@macro
def _read(line: Line, n: int) -> Any:
    return load(line[0], line[1] + n * line[2], LANES)


@macro
def _write(line: Line, n: int, values: Any) -> None:
    store(line[0], line[1] + n * line[2], values)


@macro
def _quarter_turn(values: Any, signs: Any) -> Any:
    return _swapped(values, values) * signs


@macro
def _turn(values: Any, roots: Array, n: int) -> Any:
    """Multiply by the n-th of the roots."""
    cosine = load_tiled(roots, 4 * n, 2, LANES)
    return values * cosine + _swapped(values, values) * load_tiled(roots, 4 * n + 2, 2, LANES)


@macro
def _dft_3(line: Line, signs: Any) -> Any:
    first = _read(line, 0)
    both = _read(line, 1) + _read(line, 2)
    even = first - both * 0.5
    odd = _quarter_turn(_read(line, 1) - _read(line, 2), signs * SINE_60)
    return first + both, even + odd, even - odd


@macro
def _dft_4(line: Line, signs: Any) -> Any:
    evens = _read(line, 0) + _read(line, 2)
    odds = _read(line, 1) + _read(line, 3)
    even = _read(line, 0) - _read(line, 2)
    odd = _quarter_turn(_read(line, 1) - _read(line, 3), signs)
    return evens + odds, even + odd, evens - odds, even - odd


@macro
def _dft_5(line: Line, signs: Any) -> Any:
    first = _read(line, 0)
    outer = _read(line, 1) + _read(line, 4)
    inner = _read(line, 2) + _read(line, 3)
    outer_odd = _quarter_turn(_read(line, 1) - _read(line, 4), signs)
    inner_odd = _quarter_turn(_read(line, 2) - _read(line, 3), signs)
    even_1 = first + outer * COSINE_72 + inner * COSINE_144
    even_2 = first + outer * COSINE_144 + inner * COSINE_72
    odd_1 = outer_odd * SINE_72 + inner_odd * SINE_144
    odd_2 = outer_odd * SINE_144 - inner_odd * SINE_72
    return first + outer + inner, even_1 + odd_1, even_2 + odd_2, even_2 - odd_2, even_1 - odd_1


@macro
def _dft_8(line: Line, signs: Any) -> Any:
    values, start, stride = line
    a, b, c, d = _dft_4((values, start, 2 * stride), signs)
    e, f, g, h = _dft_4((values, start + stride, 2 * stride), signs)
    f = (_quarter_turn(f, signs) + f) * HALF_ROOT_2
    g = _quarter_turn(g, signs)
    h = (_quarter_turn(h, signs) - h) * HALF_ROOT_2
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


def _pass_of(dft: Any, radix: int) -> Any:
    @helper
    def one_pass(
        source: Line, target: Line, length: int, count: int, step: int, plan: Plan
    ) -> None:
        """Split each of `count` interleaved transforms of a length into `radix` shorter ones.

        Every step-th of the plan's roots is one of that length.
        """
        signs = load_tiled(plan.signs, 0, 2, LANES)
        shorter = length // radix
        for p in range(shorter):
            for q in range(count):
                start = source[1] + (q + count * p) * source[2]
                modes = dft((source[0], start, count * shorter * source[2]), signs)
                out = target[0], target[1] + (q + count * radix * p) * target[2], count * target[2]
                for k in range(radix):
                    _write(
                        out, k, _turn(modes[k], plan.roots, step * p * k) if k and p else modes[k]
                    )

    return one_pass


_pass_3 = _pass_of(_dft_3, 3)
_pass_4 = _pass_of(_dft_4, 4)
_pass_5 = _pass_of(_dft_5, 5)
_pass_8 = _pass_of(_dft_8, 8)


@helper
def _transform(source: Line, target: Line, step: int, plan: Plan, work: Array) -> None:
    """Transform lines of the plan's length over `step`, which is 1 or 2. They may be the same."""
    whole = len(plan.roots) // 4
    length = whole // step
    count = 1
    spare = 0
    for radix in plan.radices if step == 1 else plan.half_radices:
        out = target if radix == length else (work, spare, np.int64(LANES))
        if radix == 8:
            _pass_8(source, out, length, count, step * count, plan)
        elif radix == 4:
            _pass_4(source, out, length, count, step * count, plan)
        elif radix == 3:
            _pass_3(source, out, length, count, step * count, plan)
        else:
            _pass_5(source, out, length, count, step * count, plan)
        source = out
        spare = LANES * (whole // step + 1) - spare
        length //= radix
        count *= radix


@macro
def _zipped(rows: Any) -> Any:
    a, b, c, d, e, f, g, h = rows
    lower = _zip_low(a, e), _zip_high(a, e), _zip_low(b, f), _zip_high(b, f)
    upper = _zip_low(c, g), _zip_high(c, g), _zip_low(d, h), _zip_high(d, h)
    return lower + upper


@helper
def _transpose(source: Line, target: Line, squares: int, pace: Any, ahead: int) -> None:
    """Transpose squares of 8 × 8 complex numbers. The next begins `pace` further in either array.

    Meanwhile, fetch the memory that lies `ahead` of the mesh's rows, which have the lesser pace.
    """
    mesh = source if pace[0] < pace[1] else target
    for n in range(squares):
        line = source[0], source[1] + n * pace[0], source[2]
        lower = _read(line, 0), _read(line, 1), _read(line, 2), _read(line, 3)
        upper = _read(line, 4), _read(line, 5), _read(line, 6), _read(line, 7)
        columns = _zipped(_zipped(_zipped(lower + upper)))
        for k in range(LINES):
            _write((target[0], target[1] + n * pace[1], target[2]), k, columns[k])
            prefetch(mesh[0], mesh[1] + ahead + k * mesh[2] + LANES * n)


@helper
def _untangle(line: Line, half: int, plan: Plan) -> None:
    """Go from the modes of a row's complex numbers to those of its reals, or the other way."""
    signs = load_tiled(plan.signs, 0, 2, LANES)
    conjugate = load_tiled(plan.signs, 2, 2, LANES)
    scale = 1.0 if plan.is_inverse else 0.5
    for k in range(half // 2 + 1):
        up = _read(line, k) * scale
        down = _read(line, half - k) * (conjugate * scale)
        odd = _quarter_turn(_turn(up - down, plan.roots, k), signs)
        _write(line, k, up + down + odd)
        _write(line, half - k, (up + down - odd) * conjugate)


@cache
def rows_kernel(real: np.dtype) -> Any:
    def transform_rows(source: Planes, target: Planes, rows: int, plan: Plan, work: Array) -> None:
        """Take real rows to their modes, or back. The two may share their memory."""
        half = len(plan.roots) // 8
        buffer = work, len(work) // 2, np.int64(LANES)
        last = buffer[1] + LANES * half  # where the Nyquist modes lie
        squares = half // LINES
        # The next rows to be read; or, for the inverse, the next plane, as it is read by columns.
        aheads = (0, target.x_stride) if plan.is_inverse else (LINES * source.y_stride, 0)
        for x in range(source.length):
            for y in range(0, rows, LINES):
                given = source.values, x * source.x_stride + y * source.y_stride, source.y_stride
                result = target.values, x * target.x_stride + y * target.y_stride, target.y_stride
                _transpose(given, buffer, squares, (LANES, LINES * LANES), aheads[0])
                if plan.is_inverse:
                    for n in range(LINES):  # the mean and the Nyquist mode are real
                        work[last + 2 * n] = source.values[given[1] + n * given[2] + 2 * half]
                        work[last + 2 * n + 1] = 0
                        work[buffer[1] + 2 * n + 1] = 0
                    _untangle(buffer, half, plan)
                _transform(buffer, buffer, np.int64(2), plan, work)
                if not plan.is_inverse:
                    _write(buffer, half, _read(buffer, 0))
                    _untangle(buffer, half, plan)
                    for n in range(LINES):
                        target.values[result[1] + n * result[2] + 2 * half] = work[last + 2 * n]
                        target.values[result[1] + n * result[2] + 2 * half + 1] = 0
                _transpose(buffer, result, squares, (LINES * LANES, LANES), aheads[1])

    return kernel(transform_rows, real)


@cache
def columns_kernel(real: np.dtype) -> Any:
    def transform_columns(
        source: Planes, target: Planes, width: int, plan: Plan, work: Array
    ) -> None:
        """Transform complex planes along y. Their rows have `width` reals."""
        length = len(plan.roots) // 4
        buffer = work, len(work) // 2, np.int64(LANES)
        for x in range(source.length):
            for z in range(0, width, LANES):
                given = source.values, x * source.x_stride + z, source.y_stride
                result = target.values, x * target.x_stride + z, target.y_stride
                if z + LANES <= width:
                    _transform(given, result, np.int64(1), plan, work)
                    continue
                work[buffer[1] : buffer[1] + LANES * length] = 0
                _copy(given, buffer, length, width - z)
                _transform(buffer, buffer, np.int64(1), plan, work)
                _copy(buffer, result, length, width - z)

    return kernel(transform_columns, real)


@helper
def _copy(source: Line, target: Line, length: int, reals: int) -> None:
    """Copy the few lines that are left over from whole vectors."""
    for n in range(length):
        for lane in range(0, reals, 2):
            pair = load(source[0], source[1] + n * source[2] + lane, 2)
            store(target[0], target[1] + n * target[2] + lane, pair)
