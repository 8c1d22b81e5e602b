"""The equation AXB = C that Wang and Cheng (Kybernetika 57(2), 2021) solve on a ring of ten agents."""

import numpy as np

A = np.array([[2, 1], [4, 3], [1, 3], [2, 4], [3, 1], [0, 5], [3, 0], [2, 1], [3, 2], [5, 2]], dtype=float)
B = np.array([[1, -1], [2, 1], [3, 1], [2, 3], [2, 1], [3, 1], [1, 2], [2, 3], [5, 1], [1, 4]], dtype=float)
C = np.array([[0, 0], [2, 1], [3, 5], [1, 4], [1, 2], [3, 2], [2, 4], [2, 1], [1, 3], [2, 4]], dtype=float)
SOLUTION = np.linalg.pinv(A) @ C @ np.linalg.pinv(B)
