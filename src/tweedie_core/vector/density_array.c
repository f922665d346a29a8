/* The log density, its derivatives and the deviance over an array with one p.
 * Ordinary points go through vector code; any other is redone by the scalar function. */
#include <stdlib.h>

#include "../distribution/density.h"
#include "../distribution/table.h"
#include "lanes.h"

typedef struct {
    int rows;
    const double *y, *mu, *phi, *count;
    double log_y[BLOCK] ALIGNED, r[BLOCK], l[BLOCK], inverse_delta[BLOCK], deviance[BLOCK];
    double special[BLOCK]; /* 1 where the scalar function must take over */
    double out[TW_JET][BLOCK];
    double buffer[6][BLOCK];
} block;

static void load(block *at, const tw_density_job *job, ptrdiff_t start)
{
    int rows = at->rows = job->size - start < BLOCK ? (int)(job->size - start) : BLOCK;
    at->y = load_block(job->y, start, rows, rows, 0, at->buffer[0]);
    at->mu = load_block(job->mu, start, rows, rows, 0, at->buffer[1]);
    at->phi = load_block(job->phi, start, rows, rows, 0, at->buffer[2]);
    at->count = job->count.data ? load_block(job->count, start, rows, rows, 0, at->buffer[3]) : NULL;
    if (job->weight.data) {
        const double *weight = load_block(job->weight, start, rows, rows, 0, at->buffer[4]);
        const double *phi = at->phi;
        double *divided = at->buffer[5];
        EACH(i, rows) divided[i] = phi[i] / weight[i];
        at->phi = divided;
    }
}

/* l = log delta, and D / delta: half the deviance over phi. */
static void scaled_deviance(block *restrict at, const tw_power *power, int one_phi)
{
    const tw_deviance_form form = power->deviance;
    const double *y = at->y, *mu = at->mu, *phi = at->phi, below = power->p - 2;
    int rows = at->rows;
    if (one_phi) {
        double log_phi = log(phi[0]);
        EACH(i, rows) at->l[i] = log_phi;
    } else {
        EACH(i, rows) at->l[i] = tw_log_ratio(phi[i], 1);
    }
    EACH(i, rows) at->log_y[i] = tw_log_ratio(y[i], 1);
    EACH(i, rows) at->r[i] = tw_log_ratio(y[i], mu[i]);
    EACH(i, rows) {
        double l = at->l[i] + below * at->log_y[i];
        int ordinary = tw_is_ordinary(y[i]) & tw_is_ordinary(mu[i]) & tw_is_ordinary(phi[i]) &
                       tw_deviance_in_range(&form, at->r[i]) & (fabs(l) < 300.0);
        at->special[i] = ordinary ? 0.0 : 1.0;
        at->l[i] = ordinary ? l : 0.0;
        at->inverse_delta[i] = tw_exp(-l);
    }
    EACH(i, rows) at->deviance[i] = tw_deviance_ratio(&form, at->r[i]) * at->inverse_delta[i];
}

static void marginal_normaliser(block *restrict at, tw_power *power, tw_table *table)
{
    int32_t piece[BLOCK];
    double x[BLOCK], density = table->density;
    int rows = at->rows;
    EACH(i, rows) {
        double position = at->l[i] * density, nearest = (position + TW_ROUNDER) - TW_ROUNDER;
        piece[i] = (int32_t)nearest;
        x[i] = position - nearest;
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

/* Most amounts in a portfolio are 0, where the log mass is minus the expected count. */
static void fill_zeros(block *restrict at, double p, double factor)
{
    const double *y = at->y, *mu = at->mu, *phi = at->phi, *count = at->count ? at->count : y;
    double zeros = 0;
    int rows = at->rows;
#pragma omp simd reduction(+ : zeros)
    for (int i = 0; i < rows; i++)
        zeros += y[i] == 0 ? 1.0 : 0.0;
    if (!zeros)
        return;
    EACH(i, rows) {
        int zero = (y[i] == 0) & (count[i] == 0) & tw_is_ordinary(mu[i]) & tw_is_ordinary(phi[i]);
        double expected = tw_exp((2 - p) * tw_log_ratio(mu[i], 1)) / (phi[i] * (2 - p));
        at->out[0][i] = zero ? factor * expected : at->out[0][i];
        at->special[i] = zero ? 0.0 : at->special[i];
    }
}

/* Returns the number of NaN values. */
static ptrdiff_t redo_special(block *at, tw_power *power, int wanted)
{
    double specials = 0, jet[TW_JET];
    int rows = at->rows, derivatives = wanted == TW_LOG_DENSITY_JET;
#pragma omp simd reduction(+ : specials)
    for (int i = 0; i < rows; i++)
        specials += at->special[i];
    ptrdiff_t missing = 0;
    for (int i = 0; specials && i < rows; i++) {
        if (!at->special[i])
            continue;
        if (wanted == TW_DEVIANCE)
            jet[0] = tw_unit_deviance(power, at->y[i], at->mu[i]) / at->phi[i];
        else
            tw_log_density(power, at->y[i], at->count ? at->count[i] : TW_MARGINAL, at->mu[i],
                           at->phi[i], derivatives, jet);
        missing += isnan(jet[0]) != 0;
        for (int f = 0; f < (derivatives ? TW_JET : 1); f++)
            at->out[f][i] = jet[f];
    }
    return missing;
}

static void store(const block *at, const tw_density_job *job, ptrdiff_t start)
{
    for (int f = 0; f < (job->wanted == TW_LOG_DENSITY_JET ? TW_JET : 1); f++) {
        if (job->out)
            memcpy(job->out + f * job->out_stride + start, at->out[f], at->rows * sizeof(double));
        if (job->sums) {
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (int i = 0; i < at->rows; i++)
                sum += at->out[f][i];
            job->sums[f] += sum;
        }
    }
}

ptrdiff_t TW_VARIANT(tw_density)(const tw_density_job *job)
{
    tw_power power;
    tw_power_prepare(&power, job->p);
    int derivatives = job->wanted == TW_LOG_DENSITY_JET, joint = job->count.data != NULL;
    int valid = job->p >= 1 && job->p < INFINITY;
    tw_table *table = valid && job->shared && !joint && job->wanted != TW_DEVIANCE
                          ? tw_table_create(&power, derivatives)
                          : NULL;
    int vector = job->wanted == TW_DEVIANCE ? valid : joint ? tw_is_compound(job->p) : !!table;

    block at;
    memset(at.out, 0, sizeof at.out);
    ptrdiff_t missing = 0;
    for (ptrdiff_t start = 0; start < job->size; start += BLOCK) {
        load(&at, job, start);
        if (vector) {
            scaled_deviance(&at, &power, job->phi.stride == 0 && !job->weight.data);
            if (job->wanted == TW_DEVIANCE) {
                EACH(i, at.rows) at.out[0][i] = 2 * at.deviance[i];
            } else {
                if (joint)
                    joint_normaliser(&at, &power, derivatives);
                else
                    marginal_normaliser(&at, &power, table);
                assemble(&at, &power, derivatives);
            }
            if (job->p < 2 && !derivatives)
                fill_zeros(&at, job->p, job->wanted == TW_DEVIANCE ? 2 : -1);
        } else {
            EACH(i, at.rows) at.special[i] = 1;
        }
        missing += redo_special(&at, &power, job->wanted);
        store(&at, job, start);
    }
    free(table);
    return missing;
}
