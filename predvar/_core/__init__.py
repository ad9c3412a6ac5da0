"""The compiled modules, built from ``src/``."""

import pkgutil

from scipy.linalg import cython_blas

# In a checkout this folder holds only stubs; the extensions are in the installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)

# The capsule is named after the C signature.
if "(int *" not in repr(cython_blas.__pyx_capi__["ddot"]):
    raise ImportError(
        "This SciPy's cython_blas takes 64-bit integers, and predvar passes 32-bit ones. "
        "Use a SciPy wheel, or build SciPy with -Dcython-blas-abi=lp64."
    )
