/* The log density, its derivatives and the deviance over an array with one p, and the log density
 * where each point has its own. Ordinary points go through vector code; any other is redone by the
 * scalar function. */
#include <stdlib.h>

#include "../distribution/contour.h"
#include "../distribution/point.h"
#include "series.h"

/* Rows a power of two apart would all fall in one set of the cache. */
#define PITCH (BLOCK + 8)

typedef struct {
    int rows;
    const double *y, *mu, *phi, *count, *p;
    const double *given_mu, *given_phi; /* which may be the logarithms */
    double log_y[BLOCK] ALIGNED, r[BLOCK], l[BLOCK], inverse_delta[BLOCK], deviance[BLOCK];
    double special[BLOCK]; /* 1 where the scalar function must take over */
    double log_mu[BLOCK], scale[BLOCK]; /* the second is mu^(2-p) / phi */
    double out[TW_JET][PITCH], extended[TWEEDIE_MOST_OUTPUTS][PITCH];
    double buffer[7][BLOCK];
} block;

/* The results of tw_exp at the ends of its range are not ordinary, so they are never used. */
static const double *exponentials(const double *values, int rows, double *buffer)
{
    EACH(i, rows) buffer[i] = tw_exp(values[i]);
    return buffer;
}

static const double *input(const tw_density_job *job, tw_strided array, ptrdiff_t start, int rows,
                           double *buffer)
{
    if (!job->single)
        return load_block(array, start, rows, rows, 0, buffer);
    const float *data = (const float *)array.data + start * array.stride;
    if (array.stride == 1)
        EACH(i, rows) buffer[i] = data[i];
    else
        EACH(i, rows) buffer[i] = data[i * array.stride];
    return buffer;
}

static void load(block *at, const tw_density_job *job, ptrdiff_t start)
{
    int rows = at->rows = job->size - start < BLOCK ? (int)(job->size - start) : BLOCK;
    at->y = input(job, job->y, start, rows, at->buffer[0]);
    at->mu = input(job, job->mu, start, rows, at->buffer[1]);
    at->phi = input(job, job->phi, start, rows, at->buffer[2]);
    at->count = job->count.data ? input(job, job->count, start, rows, at->buffer[3]) : NULL;
    at->p = job->p.stride ? input(job, job->p, start, rows, at->buffer[6]) : NULL;
    if (job->weight.data) {
        const double *weight = input(job, job->weight, start, rows, at->buffer[4]);
        const double *phi = at->phi;
        double *divided = at->buffer[5];
        EACH(i, rows) divided[i] = phi[i] / weight[i];
        at->phi = divided;
    }
    at->given_mu = at->mu, at->given_phi = at->phi;
    if (job->wanted == TWEEDIE_LOGLIK_DERIVATIVES) { /* which takes no weights */
        at->mu = exponentials(at->mu, rows, at->buffer[4]);
        at->phi = exponentials(at->phi, rows, at->buffer[5]);
    }
}

/* Leaves log phi in l. */
static void logarithms(block *restrict at, int one_phi)
{
    const double *y = at->y, *mu = at->mu, *phi = at->phi;
    int rows = at->rows;
    if (one_phi) {
        double log_phi = log(phi[0]);
        EACH(i, rows) at->l[i] = log_phi;
    } else {
        EACH(i, rows) at->l[i] = tw_log_ratio(phi[i], 1);
    }
    EACH(i, rows) at->log_y[i] = tw_log_ratio(y[i], 1);
    EACH(i, rows) at->r[i] = tw_log_ratio(y[i], mu[i]);
}

/* l = log delta, and whether the point is ordinary. */
TW_INLINE void place(block *restrict at, int i, double y, double mu, double phi, double p,
                     const tw_deviance_form *form)
{
    double l = at->l[i] + (p - 2) * at->log_y[i];
    int ordinary = tw_is_ordinary(y) & tw_is_ordinary(mu) & tw_is_ordinary(phi) &
                   tw_deviance_in_range(form, at->r[i]) & (fabs(l) < 300.0);
    at->special[i] = ordinary ? 0.0 : 1.0;
    at->l[i] = ordinary ? l : 0.0;
    at->inverse_delta[i] = tw_exp(-l);
}

/* D / delta: half the deviance over phi. */
static void scaled_deviance(block *restrict at, const tw_power *power)
{
    const tw_deviance_form form = power->deviance;
    const double *y = at->y, *mu = at->mu, *phi = at->phi, p = power->p;
    int rows = at->rows;
    EACH(i, rows) place(at, i, y[i], mu[i], phi[i], p, &form);
    EACH(i, rows) at->deviance[i] = tw_deviance_ratio(&form, at->r[i]) * at->inverse_delta[i];
}

TW_INLINE void own_deviance(block *restrict at, int i, double y, double mu, double phi, double p)
{
    tw_deviance_form form;
    tw_deviance_prepare(&form, p);
    place(at, i, y, mu, phi, p, &form);
    at->deviance[i] = tw_deviance_ratio(&form, at->r[i]) * at->inverse_delta[i];
}

/* The deviance and the normaliser, where each point has its own p. */
static void own_powers(block *restrict at, tw_term_table *terms)
{
    const double *y = at->y, *mu = at->mu, *phi = at->phi, *p = at->p;
    series_block series;
    double *peak = series.peak, *shape = series.shape;
    int rows = at->rows, row[BLOCK], served = 0;
    EACH(i, rows) own_deviance(at, i, y[i], mu[i], phi[i], p[i]);
    EACH(i, rows) {
        peak[i] = at->inverse_delta[i] / (2 - p[i]);
        shape[i] = (2 - p[i]) / (p[i] - 1);
        at->special[i] = series_serves(p[i], peak[i]) ? at->special[i] : 1.0;
    }
    for (int i = 0; i < rows; i++) {
        row[served] = i, peak[served] = peak[i], shape[served] = shape[i];
        served += !at->special[i];
    }
    sum_series(&series, served, terms);
    for (int k = 0; k < served; k++)
        at->out[0][row[k]] = series.total[k];
}

static void marginal_normaliser(block *restrict at, tw_power *power, tw_table *table)
{
    int32_t piece[BLOCK];
    double x[BLOCK], density = table->density;
    int rows = at->rows;
    EACH(i, rows) {
        double position = at->l[i] * density, whole = nearest(position);
        piece[i] = (int32_t)whole;
        x[i] = position - whole;
    }
    for (int i = 0; i < rows; i++) {
        size_t slot = (uint32_t)piece[i] % TW_TABLE_SLOTS;
        if (__builtin_expect(table->piece[slot] != piece[i], 0) &&
            (at->special[i] || !tw_table_build(table, power, piece[i]))) {
            at->special[i] = 1;
        } else if (table->derivatives) {
            const double *c = table->coefficients + slot * TW_TABLE_TERMS * 8;
            double jet[8];
            for (int part = 0; part < 8; part += LANES) {
                lanes value = AT(c + 56 + part);
                for (int k = TW_TABLE_TERMS - 2; k >= 0; k--)
                    value = value * x[i] + AT(c + 8 * k + part);
                AT(jet + part) = value;
            }
            for (int f = 0; f < TW_JET; f++)
                at->out[f][i] = jet[f];
        } else {
            const double *c = table->coefficients + slot * TW_TABLE_TERMS;
            double t = x[i], t2 = t * t;
            at->out[0][i] = ((c[0] + t * c[1]) + t2 * (c[2] + t * c[3])) +
                            t2 * t2 * ((c[4] + t * c[5]) + t2 * (c[6] + t * c[7]));
        }
    }
}

static void joint_normaliser(block *restrict at, tw_power *power, int derivatives)
{
    double jet[TW_JET], inverse_gap = 1 / (2 - power->p);
    for (int i = 0; i < at->rows; i++) {
        double count = at->count[i], peak = at->inverse_delta[i] * inverse_gap;
        /* A sharp peak magnifies the rounding of exp(-l), which the scalar function avoids. */
        if (at->special[i] || !(count >= 1 && count < 1e9 && count == (int)count) ||
            peak * (1 + power->shape) > 1e4) {
            at->special[i] = 1;
            continue;
        }
        tw_series_term(power, count, peak, -at->l[i] - power->log_gap, derivatives, jet);
        for (int f = 0; f < (derivatives ? TW_JET : 1); f++)
            at->out[f][i] = jet[f];
    }
}

static void assemble(block *restrict at, const tw_power *power, int derivatives)
{
    const tw_deviance_form form = power->deviance;
    int rows = at->rows;
    if (!derivatives) {
        EACH(i, rows) at->out[0][i] -= at->log_y[i] + at->deviance[i];
        return;
    }
    EACH(i, rows) {
        double slope, curvature;
        tw_deviance_slopes(&form, at->r[i], &slope, &curvature);
        tw_assemble(at->log_y[i], at->deviance[i], slope * at->inverse_delta[i],
                    curvature * at->inverse_delta[i], &at->out[TW_VALUE][i], &at->out[TW_L][i],
                    &at->out[TW_P][i], &at->out[TW_LL][i], &at->out[TW_LP][i], &at->out[TW_PP][i]);
    }
}

static double count_zeros(const double *values, int rows)
{
    double zeros = 0;
#pragma omp simd reduction(+ : zeros)
    for (int i = 0; i < rows; i++)
        zeros += values[i] == 0 ? 1.0 : 0.0;
    return zeros;
}

/* log mu, and mu^(2-p) / phi. */
static void mean_scale(block *restrict at, const double *p, int stride)
{
    const double *mu = at->mu, *phi = at->phi;
    int rows = at->rows;
    EACH(i, rows) at->log_mu[i] = tw_log_ratio(mu[i], 1);
    if (stride)
        EACH(i, rows) at->scale[i] = tw_exp((2 - p[i]) * at->log_mu[i]) / phi[i];
    else
        EACH(i, rows) at->scale[i] = tw_exp((2 - p[0]) * at->log_mu[i]) / phi[i];
}

/* Most amounts in a portfolio are 0, where the log mass is minus the expected count. */
TW_INLINE void fill_zeros(block *restrict at, const double *p, int stride, double factor,
                          int derivatives)
{
    const double *y = at->y, *mu = at->mu, *phi = at->phi, *count = at->count ? at->count : y;
    double shared = p[0];
    int rows = at->rows;
    EACH(i, rows) {
        double power = stride ? p[i] : shared, inverse_gap = 1 / (2 - power);
        int zero = (y[i] == 0) & (count[i] == 0) & tw_is_ordinary(mu[i]) & tw_is_ordinary(phi[i]) &
                   (power >= 1) & (power < 2);
        double expected = at->scale[i] * inverse_gap, rate = inverse_gap - at->log_mu[i];
        at->special[i] = zero ? 0.0 : at->special[i];
        at->out[TW_VALUE][i] = zero ? factor * expected : at->out[TW_VALUE][i];
        if (derivatives) {
            double by_pp = -expected * (rate * rate + inverse_gap * inverse_gap);
            at->out[TW_L][i] = zero ? expected : at->out[TW_L][i];
            at->out[TW_P][i] = zero ? -expected * rate : at->out[TW_P][i];
            at->out[TW_LL][i] = zero ? -expected : at->out[TW_LL][i];
            at->out[TW_LP][i] = zero ? expected * rate : at->out[TW_LP][i];
            at->out[TW_PP][i] = zero ? by_pp : at->out[TW_PP][i];
        }
    }
}

TW_INLINE void extend(block *restrict at, tweedie_function function, double p)
{
    const double *y = at->y, *mu = at->mu, *phi = at->phi;
    const double *jet = (const double *)at->out;
    double *extended = (double *)at->extended;
    int rows = at->rows;
    EACH(i, rows) {
        tw_extend(function, y[i], mu[i], phi[i], p, at->log_mu[i], at->scale[i], jet + i,
                  extended + i, PITCH);
        at->special[i] = fabs((2 - p) * at->log_mu[i]) < 700 ? at->special[i] : 1.0;
    }
}

static int has_mean_derivatives(tweedie_function function)
{
    return tw_outputs(function) > 1 && function != TWEEDIE_LOGPDF_DERIVATIVES;
}

static void with_one_power(block *at, tweedie_function function, tw_power *power, tw_table *table)
{
    int derivatives = tw_outputs(function) > 1, rows = at->rows;
    double p = power->p;
    scaled_deviance(at, power);
    if (function == TWEEDIE_UNIT_DEVIANCE) {
        EACH(i, rows) at->out[0][i] = 2 * at->deviance[i];
    } else {
        if (at->count)
            joint_normaliser(at, power, derivatives);
        else
            marginal_normaliser(at, power, table);
        assemble(at, power, derivatives);
    }

    int zeros = p < 2 && count_zeros(at->y, rows);
    if (zeros || has_mean_derivatives(function))
        mean_scale(at, &p, 0);
    if (zeros && derivatives)
        fill_zeros(at, &p, 0, -1, 1);
    else if (zeros)
        fill_zeros(at, &p, 0, function == TWEEDIE_UNIT_DEVIANCE ? 2 : -1, 0);

    /* A constant function lets each loop be compiled without its branches. */
    if (function == TWEEDIE_LOGPDF_GRADIENT)
        extend(at, TWEEDIE_LOGPDF_GRADIENT, p);
    else if (function == TWEEDIE_LOGPDF_HESSIAN)
        extend(at, TWEEDIE_LOGPDF_HESSIAN, p);
    else if (function == TWEEDIE_LOGLIK_DERIVATIVES)
        extend(at, TWEEDIE_LOGLIK_DERIVATIVES, p);
}

static void with_own_powers(block *at, tw_term_table *terms)
{
    own_powers(at, terms);
    EACH(i, at->rows) at->out[0][i] -= at->log_y[i] + at->deviance[i];
    if (count_zeros(at->y, at->rows)) {
        mean_scale(at, at->p, 1);
        fill_zeros(at, at->p, 1, -1, 0);
    }
}

/* Returns the number of NaN values. */
static ptrdiff_t redo_special(block *at, tw_power *power, tweedie_function function,
                              double (*results)[PITCH])
{
    if (count_zeros(at->special, at->rows) == at->rows)
        return 0;
    ptrdiff_t missing = 0;
    for (int i = 0; i < at->rows; i++) {
        if (!at->special[i])
            continue;
        if (at->p && at->p[i] != power->p) {
            tw_paths *paths = power->paths;
            tw_power_prepare(power, at->p[i]);
            power->paths = paths;
        }
        double out[TWEEDIE_MOST_OUTPUTS], count = at->count ? tw_given_count(at->count[i]) : TW_MARGINAL;
        tw_point(function, power, at->y[i], count, at->given_mu[i], at->given_phi[i], out);
        missing += isnan(out[0]) != 0;
        for (int f = 0; f < tw_outputs(function); f++)
            results[f][i] = out[f];
    }
    return missing;
}

static void store(double (*results)[PITCH], int rows, const tw_density_job *job, ptrdiff_t start)
{
    for (int i = 0; job->wanted == TWEEDIE_PDF && i < rows; i++)
        results[0][i] = exp(results[0][i]);
    for (int f = 0; f < tw_outputs(job->wanted); f++) {
        if (job->out[f] && job->out_stride == 1 && !job->single)
            memcpy(job->out[f] + start, results[f], rows * sizeof(double));
        else if (job->out[f] && job->out_stride == 1)
            EACH(i, rows) ((float *)job->out[f])[start + i] = (float)results[f][i];
        else if (job->out[f])
            for (int i = 0; i < rows; i++)
                tw_job_output(job, f, start + i, results[f][i]);
        if (job->sums) {
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (int i = 0; i < rows; i++)
                sum += results[f][i];
            job->sums[f] += sum;
        }
    }
}

ptrdiff_t TW_VARIANT(tw_density)(const tw_density_job *job)
{
    tweedie_function function = job->wanted == TWEEDIE_PDF ? TWEEDIE_LOGPDF : job->wanted;
    double p = tw_job_input(job, job->p, 0);
    int own = job->p.stride != 0, joint = job->count.data != NULL;
    int deviance = function == TWEEDIE_UNIT_DEVIANCE, valid = p >= 1 && p < INFINITY;
    tw_power power;
    tw_power_prepare(&power, p);
    power.paths = deviance || joint ? NULL : tw_paths_create();
    tw_table *table = valid && job->shared && !own && !joint && !deviance
                          ? tw_table_create(&power, tw_outputs(function) > 1)
                          : NULL;
    tw_term_table *terms = own ? tw_term_table_create() : NULL;
    int vector = own ? !!terms : deviance ? valid : joint ? tw_is_compound(p) : !!table;

    block at;
    memset(at.out, 0, sizeof at.out);
    double(*results)[PITCH] = has_mean_derivatives(function) ? at.extended : at.out;
    ptrdiff_t missing = 0;
    for (ptrdiff_t start = 0; start < job->size; start += BLOCK) {
        load(&at, job, start);
        if (vector) {
            logarithms(&at, job->phi.stride == 0 && !job->weight.data);
            if (own)
                with_own_powers(&at, terms);
            else
                with_one_power(&at, function, &power, table);
        } else {
            EACH(i, at.rows) at.special[i] = 1;
        }
        missing += redo_special(&at, &power, function, results);
        store(results, at.rows, job, start);
    }
    free(table);
    free(terms);
    free(power.paths);
    return missing;
}
