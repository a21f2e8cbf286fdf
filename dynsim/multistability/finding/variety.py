"""Choosing states that are unlike each other, so that a common behaviour does not crowd out a rare one."""

import numpy as np


def most_varied(features: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` rows: the first, and then always the one farthest from all that were chosen."""
    features = np.nan_to_num(np.arcsinh(features))
    distances = np.full(len(features), np.inf)
    chosen = []
    for _ in range(min(count, len(features))):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.abs(features - features[chosen[-1]]).max(axis=1))
        distances[chosen[-1]] = -1
    return np.array(chosen, int)
