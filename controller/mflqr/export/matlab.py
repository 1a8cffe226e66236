"""The law as a .mat file, with the same names as in JSON. A null becomes NaN."""

from io import BytesIO
from typing import Any

import numpy as np
from scipy.io import savemat


def as_mat(fields: dict[str, Any]) -> bytes:
    file = BytesIO()
    savemat(file, _converted(fields), long_field_names=True)
    return file.getvalue()


def _converted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _converted(part) for key, part in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(part, str | dict) for part in value):
        cells = np.empty(len(value), dtype=object)
        cells[:] = [_converted(part) for part in value]
        return cells
    return value if isinstance(value, str | bool) else np.array(value, dtype=float)
