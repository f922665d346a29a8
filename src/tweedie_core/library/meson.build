# Installed in the wheel beside the modules, or else under the prefix.
places = {'header': get_option('includedir'), 'library': get_option('libdir')}
if get_option('python')
  package = python.get_install_dir() / 'tweedie_core'
  places = {'header': package / 'include', 'library': package / 'lib'}
endif

library = static_library(
  'tweedie',
  ['evaluate.c', 'scalar.c'],
  link_with: [vector, distribution],
  dependencies: libm,
  gnu_symbol_visibility: 'hidden',
  install: true,
  install_dir: places['library'],
)
install_data('../include/tweedie.h', install_dir: places['header'], install_tag: 'devel')

if not get_option('python')
  import('pkgconfig').generate(
    library,
    name: 'tweedie',
    description: 'The Tweedie distribution: densities, tails, quantiles and risk measures',
  )
endif
