# The sources are in src/. They are built from here because Cython finds a .pxd file by its
# package path, and this folder's place in the build tree is that path.
cc = meson.get_compiler('c')
includes = include_directories('../../src/bindings', '../../src/kernels')
is_windows = host_machine.system() == 'windows'
libraries = is_windows ? [] : [dependency('threads'), cc.find_library('m', required: false)]

prefix = cc.get_argument_syntax() == 'msvc' ? '/clang:' : ''
c_args = cc.get_supported_arguments(prefix + '-ffp-contract=fast', prefix + '-fno-math-errno')
if is_windows and cc.get_id() == 'gcc'
  # GCC does not align Windows' stack for the AVX registers that it spills. Needs binutils 2.38.
  c_args += '-Wa,-muse-unaligned-vector-move'
endif
c_args += '-DPREDVAR_CHECKED=@0@'.format(get_option('checked').to_int())

sources = run_command(
  py, '-c',
  '''import pathlib
for path in sorted(pathlib.Path("../../src").rglob("*.*")):
    print(path.as_posix())''',
  check: true,
).stdout().split()

modules = []
declarations = []
c_files = []
foreach path : sources
  if path.endswith('.pyx')
    modules += path
  elif path.endswith('.pxd')
    declarations += fs.copyfile(path)
  elif path.endswith('.c')
    c_files += path
  endif
endforeach

# Each module links only the objects that it calls.
c_library = static_library(
  'predvar_c', c_files, c_args: c_args, dependencies: libraries, gnu_symbol_visibility: 'hidden',
)

foreach path : modules
  py.extension_module(
    fs.stem(path),
    path,
    cython_args: [
      '--module-name', 'predvar._core.' + fs.stem(path),
      '-I', meson.project_build_root(),
      '-X', 'language_level=3,cdivision=True,auto_pickle=False',
    ],
    c_args: c_args,
    include_directories: includes,
    link_with: c_library,
    dependencies: [libraries, declare_dependency(sources: declarations)],
    install: true,
    subdir: 'predvar/_core',
  )
endforeach
