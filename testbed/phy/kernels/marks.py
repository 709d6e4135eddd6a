"""Finding the places where the stream repeats as a sync mark does."""

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.kernels.jit import entry_point


@entry_point
def repetition(
    samples: ComplexArray, block: int, span: int, metric: RealArray, product: ComplexArray
) -> None:
    """For each window of `span` blocks, how alike it is to the window two blocks later.

    With a and b the two windows less their means, so that DC counts for nothing:
    product = Σ b conj(a), and metric = |product|² / (Σ|a|² Σ|b|²). Window i starts at block i.
    """
    blocks = len(metric) + span + 1
    sums = np.zeros((blocks, 5))
    for b in range(blocks):
        here = samples[b * block : (b + 1) * block]
        later = samples[(b + 2) * block : (b + 3) * block] if b + 2 < blocks else here
        sum_re = sum_im = energy = lag_re = lag_im = 0.0
        for i in range(block):
            re, im = np.float64(here[i].real), np.float64(here[i].imag)
            later_re, later_im = np.float64(later[i].real), np.float64(later[i].imag)
            sum_re += re
            sum_im += im
            energy += re * re + im * im
            lag_re += later_re * re + later_im * im
            lag_im += later_im * re - later_re * im
        sums[b, 0], sums[b, 1], sums[b, 2] = sum_re, sum_im, energy
        sums[b, 3], sums[b, 4] = lag_re, lag_im
    # Each window is summed afresh: a running sum would depend on where the chunk began.
    totals = np.zeros((len(metric) + 2) * 5)
    flat = sums.ravel()
    for b in range(span):
        part = flat[5 * b : 5 * b + len(totals)]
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
def peaks(metric: RealArray, threshold: float, radius: int) -> IntArray:
    """Where `metric` passes `threshold` and is the first largest within `radius` either side."""
    found = np.empty(len(metric) // (radius + 1) + 1, np.int64)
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
    return found[:count]
