# Neither flag changes a result: they let loops with comparisons and square roots vectorise.
vector_args = ['-fopenmp-simd', '-fno-trapping-math', '-fno-math-errno']

instruction_sets = {'portable': []}
dispatch_args = []
if host_machine.cpu_family() == 'x86_64' and host_machine.system() != 'windows'
  avx2 = ['-mavx2', '-mfma']
  instruction_sets += {
    'avx2': avx2,
    'avx512': avx2 + [
      '-mavx512f', '-mavx512dq', '-mavx512vl', '-mavx512bw', '-mprefer-vector-width=512',
    ],
  }
  dispatch_args = ['-DTW_X86_VARIANTS']
endif

variants = []
foreach name, flags : instruction_sets
  if name != 'portable'
    flags += ['-ffp-contract=fast']
  endif
  variants += static_library(
    'vector_' + name,
    [
      'cluster_rows.c', 'dense.c', 'density_array.c', 'derivatives.c', 'forms.c', 'lengths.c',
      'sweep.c',
    ],
    c_args: vector_args + flags + ['-DTW_INSTRUCTIONS=' + name],
    gnu_symbol_visibility: 'hidden',
  )
endforeach

vector = static_library(
  'vector',
  ['dispatch.c', 'plan.c', 'terms.c'],
  c_args: dispatch_args,
  link_with: variants + [distribution],
  gnu_symbol_visibility: 'hidden',
)
