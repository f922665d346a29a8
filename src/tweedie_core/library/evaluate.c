#include "evaluate.h"

#include <stdlib.h>

#include "../distribution/contour.h"

/* Fewer points than this do not repay the setting up of a block. */
#define VECTOR_PAYS 16
/* From this many on, sharing a table of the series costs less than summing each. */
#define TABLE_PAYS 1500
/* And from this many, a table of its terms where each point has its own p. */
#define TERMS_PAY 256

static int has_one_power(const tw_density_job *job)
{
    for (ptrdiff_t i = 1; job->p.stride && i < job->size; i++)
        if (tw_job_input(job, job->p, i) != tw_job_input(job, job->p, 0))
            return 0;
    return 1;
}

static int has_vector_code(const tw_density_job *job)
{
    switch (job->wanted) {
    case TWEEDIE_LOGPDF:
    case TWEEDIE_PDF:
        return job->p.stride == 0 || (!job->count.data && job->size >= TERMS_PAY);
    case TWEEDIE_UNIT_DEVIANCE:
    case TWEEDIE_LOGPDF_DERIVATIVES:
    case TWEEDIE_LOGPDF_GRADIENT:
    case TWEEDIE_LOGPDF_HESSIAN:
    case TWEEDIE_LOGLIK_DERIVATIVES:
        return job->p.stride == 0;
    default:
        return 0;
    }
}

static ptrdiff_t point_by_point(const tw_density_job *job)
{
    ptrdiff_t missing = 0;
    tw_power power;
    tw_paths *paths = job->size > 1 ? tw_paths_create() : NULL;
    for (ptrdiff_t i = 0; i < job->size; i++) {
        double p = tw_job_input(job, job->p, i), out[TWEEDIE_MOST_OUTPUTS];
        if (i == 0 || p != power.p) {
            tw_power_prepare(&power, p);
            power.paths = paths;
        }
        double count = TW_MARGINAL, phi = tw_job_input(job, job->phi, i);
        if (job->count.data)
            count = tw_given_count(tw_job_input(job, job->count, i));
        if (job->weight.data)
            phi /= tw_job_input(job, job->weight, i);
        tw_point(job->wanted, &power, tw_job_input(job, job->y, i), count,
                 tw_job_input(job, job->mu, i), phi, out);
        missing += isnan(out[0]) != 0;
        for (int k = 0; k < tw_outputs(job->wanted); k++) {
            if (job->out[k])
                tw_job_output(job, k, i, out[k]);
            if (job->sums)
                job->sums[k] += out[k];
        }
    }
    free(paths);
    return missing;
}

ptrdiff_t tw_evaluate(const tw_kernels *kernels, const tw_density_job *given)
{
    static const double one = 1;
    static const float single_one = 1;
    const tw_strided unit = {given->single ? (const void *)&single_one : &one, 0};
    tw_density_job job = *given;
    job.mu = job.mu.data ? job.mu : unit;
    job.phi = job.phi.data ? job.phi : unit;
    if (has_one_power(&job))
        job.p.stride = 0;
    if (job.size >= VECTOR_PAYS && has_vector_code(&job))
        return kernels->density(&job);
    return point_by_point(&job);
}

tw_density_job tw_job(tweedie_function function, ptrdiff_t size, const tweedie_arguments *arguments)
{
    return (tw_density_job){.size = size,
                            .y = arguments->y,
                            .mu = arguments->mu,
                            .phi = arguments->phi,
                            .p = arguments->p,
                            .count = arguments->n,
                            .wanted = function,
                            .shared = size >= TABLE_PAYS,
                            .out_stride = 1};
}

ptrdiff_t tweedie_evaluate(tweedie_function function, ptrdiff_t size,
                           const tweedie_arguments *arguments, double *out)
{
    int level = 0;
    while (tw_kernel_set(level + 1))
        level++;
    tw_density_job job = tw_job(function, size, arguments);
    for (int k = 0; k < tw_outputs(function); k++)
        job.out[k] = out + k * size;
    return tw_evaluate(tw_kernel_set(level), &job);
}
