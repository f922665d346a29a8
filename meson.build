project(
  'pytweedie',
  'c',
  version: '0.3.0',
  license: 'MIT',
  meson_version: '>=1.3.0',
  default_options: ['c_std=gnu11', 'buildtype=release'],
)

compiler = meson.get_compiler('c')
if compiler.get_argument_syntax() != 'gcc'
  error('The kernels use the vector extensions of GCC and Clang. Set CC to one of them.')
endif
libm = compiler.find_library('m', required: false)
if get_option('python')
  add_languages('cython', native: false)
  python = import('python').find_installation(pure: false)
  install_subdir(
    'src/tweedie',
    install_dir: python.get_install_dir(),
    install_tag: 'python-runtime',
  )
endif

subdir('src/tweedie_core')
