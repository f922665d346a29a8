/* Any of the distribution's functions over arrays: the choice between vector and scalar code. */
#ifndef TW_EVALUATE_H
#define TW_EVALUATE_H

#include "../distribution/point.h"
#include "../vector/kernels.h"

/* Returns the number of points that gave NaN. */
ptrdiff_t tw_evaluate(const tw_kernels *kernels, const tw_density_job *job);

/* A job in double precision, whose outputs are still to be set. */
tw_density_job tw_job(tweedie_function function, ptrdiff_t size, const tweedie_arguments *arguments);

#endif
