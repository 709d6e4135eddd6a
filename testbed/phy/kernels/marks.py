"""Finding the places where the stream repeats as a sync mark does."""

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.kernels.jit import entry_point


@entry_point
def repetition(
    samples: ComplexArray,
    block: int,
    span: int,
    work: RealArray,
    metric: RealArray,
    product: ComplexArray,
) -> None:
    """For each window of `span` blocks, how alike it is to the window two blocks later.

    With a and b the two windows less their means, so that DC counts for nothing:
    product = Σ b conj(a), and metric = |product|² / (Σ|a|² Σ|b|²). Window i starts at block i.
    `work` is [2, 5 × blocks].
    """
    blocks = len(metric) + span + 1
    sums, totals = work[0], work[1, : 5 * (len(metric) + 2)]
    for b in range(blocks):
        here = samples[b * block : (b + 1) * block]
        later = samples[(b + 2) * block : (b + 3) * block] if b + 2 < blocks else here
        # One product to an accumulator, so that no addition waits for another.
        sum_re = sum_im = re_re = im_im = lag_rr = lag_ii = lag_ir = lag_ri = np.float64(0)
        for i in range(block):
            re, im = np.float64(here[i].real), np.float64(here[i].imag)
            later_re, later_im = np.float64(later[i].real), np.float64(later[i].imag)
            sum_re += re
            sum_im += im
            re_re += re * re
            im_im += im * im
            lag_rr += later_re * re
            lag_ii += later_im * im
            lag_ir += later_im * re
            lag_ri += later_re * im
        sums[5 * b], sums[5 * b + 1], sums[5 * b + 2] = sum_re, sum_im, re_re + im_im
        sums[5 * b + 3], sums[5 * b + 4] = lag_rr + lag_ii, lag_ir - lag_ri
    # Each window is summed afresh: a running sum would depend on where the chunk began.
    for i in range(len(totals)):
        totals[i] = 0.0
    for b in range(span):
        part = sums[5 * b : 5 * b + len(totals)]
        for i in range(len(totals)):
            totals[i] += part[i]
    share = 1.0 / (span * block)
    for i in range(len(metric)):
        a, z = totals[5 * i : 5 * i + 5], totals[5 * i + 10 : 5 * i + 15]
        first = a[2] - (a[0] * a[0] + a[1] * a[1]) * share
        second = z[2] - (z[0] * z[0] + z[1] * z[1]) * share
        re = a[3] - (z[0] * a[0] + z[1] * a[1]) * share
        im = a[4] - (z[1] * a[0] - z[0] * a[1]) * share
        product[i] = complex(re, im)
        constant = first <= 1e-12 * a[2] or second <= 1e-12 * z[2]
        metric[i] = 0.0 if constant else (re * re + im * im) / (first * second)


@entry_point
def peaks(metric: RealArray, threshold: float, radius: int, found: IntArray) -> int:
    """List where `metric` passes `threshold` and is the first largest within ±`radius`."""
    count = 0
    for i in range(len(metric)):
        if metric[i] > threshold:
            best = True
            for j in range(max(i - radius, 0), min(i + radius + 1, len(metric))):
                if metric[j] > metric[i] or (j < i and metric[j] == metric[i]):
                    best = False
                    break
            if best:
                found[count] = i
                count += 1
    return count
