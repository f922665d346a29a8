distribution = static_library(
  'distribution',
  [
    'contour.c',
    'density.c',
    'incomplete_gamma.c',
    'mixture.c',
    'normaliser.c',
    'quantile.c',
    'series.c',
    'stirling.c',
    'table.c',
    'tails.c',
  ],
  c_args: ['-fno-math-errno'],
  dependencies: libm,
  gnu_symbol_visibility: 'hidden',
)
