"""The periods that a series may have, from its periodogram."""

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import median_filter

from jaxquark.data.samples import Scatter

MOST = 2**16  # values in the periodogram
PADDING = 8  # frequencies for each one that the span resolves
FEWEST_CYCLES = 4
BACKGROUND = 41  # resolved frequencies whose median is the power without a season
PEAK = 2.5  # times the logarithm of their number: noise alone reaches about 1.5
HARMONICS = np.arange(1, 4)  # one of which a peak may be


def periods(data: Scatter) -> np.ndarray:
    """Those of the two clearest peaks, with multiples. There are none if nothing stands out."""
    t, count = data.points[:, 0], min(data.size, MOST)
    if count < BACKGROUND:
        return np.zeros(0)
    order, (even, step) = np.argsort(t), np.linspace(t.min(), t.max(), count, retstep=True)
    steps = np.stack([np.diff(np.interp(even, t[order], v[order])) for v in data.values.T])
    size = next_fast_len(PADDING * count)
    power = np.sum(abs(rfft(steps * np.hanning(count - 1), size)) ** 2, axis=0)
    background = median_filter(power[::PADDING], BACKGROUND, mode="reflect").repeat(PADDING)
    heights = power / (background[: len(power)] + 1e-20 * power.max() + np.finfo(float).tiny)
    is_peak = np.r_[False, (power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]), False]
    peaks = np.flatnonzero(is_peak & (heights > PEAK * np.log(count)))
    found = np.outer(size * step / peaks[np.argsort(-heights[peaks])[:2]], HARMONICS).ravel()
    return found[FEWEST_CYCLES * found < np.ptp(t)]
