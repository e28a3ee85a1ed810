"""Names for the array types in use."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Ids = NDArray[np.uint64]
Symbols = NDArray[np.complex128]
Samples = NDArray[np.complex64]  # baseband IQ; full scale is ±1 on each of I and Q
Texts = NDArray[np.str_]
