project(
  'predvar',
  'c', 'cython',
  version: '0.1.0',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

fs = import('fs')
py = import('python').find_installation(pure: false)

if not meson.get_compiler('c').compiles(
  'typedef double pair __attribute__((vector_size(16)));', name: 'vector extensions',
)
  error(
    'predvar\'s kernels use the vector extensions of GCC and Clang, which this compiler lacks.',
    'On Windows, set CC=clang-cl (Visual Studio\'s "C++ Clang tools"), or use mingw-w64.',
  )
endif

blas_signature = run_command(
  py, '-c', 'from scipy.linalg.cython_blas import __pyx_capi__ as api; print(api["ddot"])',
  check: false,
)
if blas_signature.returncode() == 0 and not blas_signature.stdout().contains('(int *')
  error(
    'This SciPy\'s cython_blas takes 64-bit integers, and predvar passes 32-bit ones.',
    'Use a SciPy wheel, or build SciPy with -Dcython-blas-abi=lp64.',
  )
endif

python_sources = run_command(
  py, '-c',
  '''import pathlib
for path in sorted(pathlib.Path("predvar").rglob("*")):
    if path.suffix in (".py", ".pyi", ".typed"):
        print(path.as_posix())''',
  check: true,
).stdout().split()
py.install_sources(python_sources, preserve_path: true)

subdir('predvar/_core')
