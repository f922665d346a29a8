subdir('distribution')
subdir('vector')

# Cython finds the package's own .pxd files from the source root.
foreach name : [
  '_active_set', '_clusters', '_dense', '_derivatives', '_pointwise', '_rows', '_scans', '_sparse',
  '_triangles', 'scalar',
]
  python.extension_module(
    name,
    name + '.pyx',
    cython_args: [
      '-I', meson.current_source_dir() / '..',
      '--module-name', 'tweedie_core.' + name,
    ],
    include_directories: '.',
    link_with: [vector, distribution],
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
    '_pointwise.pyi',
    '_rows.pyi',
    '_scans.pyi',
    '_sparse.pyi',
    '_triangles.pyi',
    'arrays.py',
    'clusters.py',
    'curves.py',
    'dense.py',
    'derivatives.py',
    'gram.py',
    'matrix.py',
    'parallel.py',
    'py.typed',
    'sampling.py',
    'scans.py',
    'sparse.py',
    'scalar.pxd',
    'scalar.pyi',
  ],
  subdir: 'tweedie_core',
)
