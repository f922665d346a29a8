subdir('distribution')
subdir('vector')
subdir('library')
if not get_option('python')
  subdir_done()
endif

numpy_include = run_command(
  python, '-c', 'import numpy; print(numpy.get_include())', check: true,
).stdout().strip()
module_args = {
  '_pointwise': ['-DTW_VERSION="@0@"'.format(meson.project_version())],
  'ufuncs': ['-I' + numpy_include, '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION'],
}

# Cython finds the package's own .pxd files from the source root.
foreach name : [
  '_active_set', '_clusters', '_dense', '_derivatives', '_pointwise', '_rows', '_scans', '_sparse',
  '_tables', '_triangles', '_xla', 'scalar', 'ufuncs',
  '_fields', '_ordering', '_supernodal', '_texts',
]
  python.extension_module(
    name,
    name + '.pyx',
    cython_args: [
      '-I', meson.current_source_dir() / '..',
      '--module-name', 'tweedie_core.' + name,
    ],
    c_args: module_args.get(name, []),
    include_directories: '.',
    link_with: library,
    dependencies: libm,
    subdir: 'tweedie_core',
    install: true,
  )
endforeach

python.install_sources(
  [
    '__init__.py',
    '_active_set.pyi',
    '_clusters.pyi',
    '_dense.pyi',
    '_derivatives.pyi',
    '_numba.py',
    '_fields.pyi',
    '_ordering.pyi',
    '_pointwise.pyi',
    '_rows.pyi',
    '_scans.pyi',
    '_sparse.pyi',
    '_supernodal.pyi',
    '_tables.pyi',
    '_texts.pyi',
    '_triangles.pyi',
    '_xla.pyi',
    'arrays.py',
    'autodiff.py',
    'clusters.py',
    'curves.py',
    'dense.py',
    'derivatives.py',
    'fields.py',
    'gram.py',
    'linking.py',
    'matrix.py',
    'parallel.py',
    'py.typed',
    'sampling.py',
    'scans.py',
    'sparse.py',
    'tables.py',
    'supernodal.py',
    'scalar.pxd',
    'scalar.pyi',
    'ufuncs.pyi',
  ],
  subdir: 'tweedie_core',
)
