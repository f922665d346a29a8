/* The fused pass over rows: predictor, exponentials, gradient and matrix, a block at a time. */
#include "lanes.h"
#include "plan.h"

/* Below this exponent, (e^x - 1) / exponent replaces e^x / exponent in the objective. */
#define NEARLY_LINEAR 0.01

#define STRIP 16
#define MOST_STREAMS 16

typedef double quartet __attribute__((vector_size(32), aligned(8), may_alias));

typedef struct {
    const tw_design *design;
    const tw_loss *loss;
    const tw_sums *sums;
    tw_plan plan;
    int streams;
    const double *stream[MOST_STREAMS]; /* arrays worth prefetching */

    ptrdiff_t start;
    int rows, padded; /* the padding has zero weights, and codes from the block before */
    uint32_t (*term_code)[BLOCK], (*group_code)[BLOCK];
    const double **column;  /* the numeric columns */
    const double **summand; /* what the plan sums per cell, then zeros to fill a panel */
    double (*column_buffer)[BLOCK], (*product)[BLOCK];
    double *weight_sums; /* gradient, tilt and curvature, times the constant and each numeric */

    double eta[BLOCK] ALIGNED, gradient[BLOCK], tilt[BLOCK], curvature[BLOCK];
    double zeros[BLOCK], buffer[3][BLOCK];
} pass;

TW_INLINE const double *row_values(const pass *at, const double *array, double *buffer)
{
    return load_block((tw_strided){array, 1}, at->start, at->rows, at->padded, 0, buffer);
}

#define READ_CODES(type)                                                                         \
    EACH(i, rows) {                                                                              \
        uint32_t code = ((const type *)term->codes)[start + i];                                  \
        code = code < last ? code : last;                                                        \
        own[i] = code;                                                                           \
        joint[i] = joint[i] * radix + code;                                                      \
    }

static void load_rows(pass *at)
{
    const tw_design *design = at->design;
    ptrdiff_t start = at->start;
    int rows = at->rows;
    for (ptrdiff_t g = 0; g < at->plan.groups; g++) {
        const tw_group *group = &at->plan.group[g];
        for (int m = 0; m < group->members; m++) {
            const tw_term *term = &design->term[group->member[m]];
            uint32_t *restrict own = at->term_code[group->member[m]];
            uint32_t *restrict joint = at->group_code[g];
            for (int byte = 0; byte < BLOCK * term->width; byte += 64)
                __builtin_prefetch((const char *)term->codes + (start + BLOCK) * term->width + byte);
            uint32_t last = (uint32_t)term->levels - 1, radix = m ? last + 1 : 0;
            if (term->width == 1)
                READ_CODES(uint8_t)
            else if (term->width == 2)
                READ_CODES(uint16_t)
            else
                READ_CODES(uint32_t)
        }
    }
    for (ptrdiff_t j = 0; j < design->numerics; j++)
        at->column[j] = load_block(design->numeric[j], start, rows, at->padded, 0, at->column_buffer[j]);
}

static void predict(pass *at)
{
    const tw_design *design = at->design;
    const double *coefficients = at->loss->coefficients, constant = coefficients[0];
    const double *offset = at->loss->offset ? row_values(at, at->loss->offset, at->buffer[0]) : at->zeros;
    double *restrict eta = at->eta;
    int rows = at->rows, padded = at->padded;
    EACH(i, padded) eta[i] = constant + offset[i];

    ptrdiff_t j = 1;
    for (; j + 3 <= design->numerics; j += 4) {
        const double *const *x = at->column + j - 1, *c = coefficients + j;
        const double *x0 = x[0], *x1 = x[1], *x2 = x[2], *x3 = x[3];
        double c0 = c[0], c1 = c[1], c2 = c[2], c3 = c[3];
        EACH(i, padded) eta[i] += (c0 * x0[i] + c1 * x1[i]) + (c2 * x2[i] + c3 * x3[i]);
    }
    for (; j <= design->numerics; j++) {
        const double *x = at->column[j - 1], c = coefficients[j];
        EACH(i, padded) eta[i] += c * x[i];
    }
    for (ptrdiff_t g = 0; g < at->plan.groups; g++) {
        const tw_group *group = &at->plan.group[g];
        const double *effect = group->effect, *values = design->term[group->member[0]].values;
        const uint32_t *code = at->group_code[g];
        if (values) {
            values += at->start;
            EACH(i, rows) eta[i] += effect[code[i]] * values[i];
        } else {
            /* Plain loads: the gather instructions are slower on many processors. */
            for (int i = 0; i < padded; i += 4)
                *(quartet *)(eta + i) += (quartet){effect[code[i]], effect[code[i + 1]],
                                                   effect[code[i + 2]], effect[code[i + 3]]};
        }
    }
    for (int i = 0; design->sparse_starts && i < rows; i++)
        for (int64_t k = design->sparse_starts[at->start + i];
             k < design->sparse_starts[at->start + i + 1]; k++)
            eta[i] += coefficients[1 + design->numerics + design->sparse_columns[k]] *
                      design->sparse_values[k];
}

/* term = weight e^(rate eta). Returns its integral over eta, summed, and that sum's size. */
TW_INLINE void exponential(const double *weight, double rate, const double *eta, int rows,
                           double *restrict term, double *integral, double *magnitude)
{
    double sum = 0, size = 0;
    if (fabs(rate) >= NEARLY_LINEAR) {
#pragma omp simd reduction(+ : sum, size)
        for (int i = 0; i < rows; i++) {
            term[i] = weight[i] * tw_exp(rate * eta[i]);
            sum += term[i];
            size += fabs(term[i]);
        }
    } else {
        rate = rate == 0 ? 0x1p-200 : rate;
#pragma omp simd reduction(+ : sum, size)
        for (int i = 0; i < rows; i++) {
            double growth = weight[i] * tw_expm1(rate * eta[i]);
            term[i] = weight[i] + growth;
            sum += growth;
            size += fabs(growth) + fabs(rate * weight[i]);
        }
    }
    *integral = sum / rate;
    *magnitude = size / fabs(rate);
}

static void evaluate_loss(pass *at)
{
    const tw_loss *loss = at->loss;
    int rows = at->padded;
    double u[BLOCK] ALIGNED, v[BLOCK] ALIGNED, factor_buffer[BLOCK] ALIGNED;
    double scalars[TW_SCALARS] = {0}, integral, magnitude;
    const double *a = row_values(at, loss->a, at->buffer[0]), *t = at->eta;
    const double *b = loss->b ? row_values(at, loss->b, at->buffer[1]) : NULL;
    if (loss->log_factor) {
        double *scaled_a = at->buffer[0], *scaled_b = at->buffer[1], rate = loss->factor_rate;
        t = row_values(at, loss->log_factor, at->buffer[2]);
        EACH(i, rows) factor_buffer[i] = tw_exp(rate * t[i]);
        EACH(i, rows) scaled_a[i] = a[i] * factor_buffer[i];
        a = scaled_a;
        if (b) {
            EACH(i, rows) scaled_b[i] = b[i] * factor_buffer[i];
            b = scaled_b;
        }
    }

    double *restrict gradient = at->gradient, *restrict curvature = at->curvature;
    double by_u = loss->curvature_u, by_v = loss->curvature_v;
    exponential(a, loss->alpha, at->eta, rows, u, &scalars[TW_OBJECTIVE], &scalars[TW_MAGNITUDE]);
    if (b) {
        exponential(b, loss->beta, at->eta, rows, v, &integral, &magnitude);
        scalars[TW_OBJECTIVE] -= integral;
        scalars[TW_MAGNITUDE] += magnitude;
        EACH(i, rows) {
            gradient[i] = u[i] - v[i];
            curvature[i] = by_u * u[i] + by_v * v[i];
        }
    } else {
        EACH(i, rows) {
            gradient[i] = u[i];
            curvature[i] = by_u * u[i];
        }
    }
    if (at->sums->tilt)
        EACH(i, rows) at->tilt[i] = gradient[i] * t[i];

    double plain = 0, first = 0, second = 0;
#pragma omp simd reduction(+ : plain, first, second)
    for (int i = 0; i < rows; i++) {
        plain += u[i];
        first += u[i] * t[i];
        second += u[i] * t[i] * t[i];
    }
    scalars[TW_U] = plain;
    scalars[TW_U_T] = first;
    scalars[TW_U_TT] = second;
    for (int k = 0; at->sums->scalars && k < TW_SCALARS; k++)
        at->sums->scalars[k] += scalars[k];
}

/* Point `summand` at this block's weights, and add their products with the numeric columns. */
static void add_numerics(pass *at)
{
    const tw_loss *loss = at->loss;
    const tw_sums *sums = at->sums;
    ptrdiff_t width = 1 + at->design->numerics, vectors = at->plan.vectors;
    int rows = at->padded;
    if (sums->gradient)
        at->summand[0] = loss->a ? at->gradient : row_values(at, loss->gradient, at->gradient);
    if (sums->tilt)
        at->summand[vectors - 1] = at->tilt;
    if (sums->matrix) {
        const double *curvature =
            loss->a ? at->curvature : row_values(at, loss->curvature, at->curvature);
        at->summand[vectors] = curvature;
        for (ptrdiff_t j = 1; j < width; j++) {
            const double *x = at->column[j - 1];
            double *restrict product = at->product[j - 1];
            EACH(i, rows) product[i] = curvature[i] * x[i];
            at->summand[vectors + j] = product;
        }
    }
    ptrdiff_t weights = vectors + !!sums->matrix;
    for (ptrdiff_t s = 0; s < weights; s++) {
        lanes sum = {0};
        for (int i = 0; i < rows; i += LANES)
            sum += AT(at->summand[s] + i);
        at->weight_sums[s * width] += add_lanes(sum);
    }
    add_products(at->summand, weights, at->column, width - 1, width, rows, at->weight_sums + 1,
                 width);
    if (sums->matrix)
        add_products(at->summand + weights, width - 1, at->column, width - 1, 0, rows,
                     sums->matrix + at->design->dense + 1, at->design->dense);
}

/* Ask for the next block's share of each array, so that memory works while we scatter. */
TW_INLINE void prefetch(const pass *at, int row)
{
    for (int s = 0; s < at->streams; s++)
        for (int i = 0; i < STRIP; i += 8)
            __builtin_prefetch(at->stream[s] + at->start + BLOCK + row + i, 0, 2);
}

TW_INLINE void add_strip(double *table, const uint32_t *code, const double *values, int rows,
                         const double (*strip)[TW_PANEL])
{
#pragma GCC unroll 8
    for (int i = 0; i < rows; i++)
        for (int k = 0; k < TW_PANEL; k += LANES)
            AT(table + (size_t)code[i] * TW_PANEL + k) +=
                (values ? values[i] : 1) * AT(strip[i] + k);
}

/* Turn a few rows of eight summands on their side, and add each row to its cell in every group. */
static void add_panel(pass *at, ptrdiff_t panel)
{
    const double *const *summand = at->summand + panel * TW_PANEL;
    const double *s0 = summand[0], *s1 = summand[1], *s2 = summand[2], *s3 = summand[3];
    const double *s4 = summand[4], *s5 = summand[5], *s6 = summand[6], *s7 = summand[7];
    double strip[STRIP][TW_PANEL] ALIGNED;
    for (int row = 0; row < at->rows; row += STRIP) {
        if (panel == 0)
            prefetch(at, row);
        EACH(i, STRIP) {
            strip[i][0] = s0[row + i], strip[i][1] = s1[row + i], strip[i][2] = s2[row + i];
            strip[i][3] = s3[row + i], strip[i][4] = s4[row + i], strip[i][5] = s5[row + i];
            strip[i][6] = s6[row + i], strip[i][7] = s7[row + i];
        }
        int rows = at->rows - row < STRIP ? at->rows - row : STRIP;
        for (ptrdiff_t g = 0; g < at->plan.groups; g++) {
            const tw_group *group = &at->plan.group[g];
            const double *values = at->design->term[group->member[0]].values;
            const uint32_t *code = at->group_code[g] + row;
            double *table = group->panels + panel * group->cells * TW_PANEL;
            if (values)
                add_strip(table, code, values + at->start + row, rows, strip);
            else if (rows == STRIP)
                add_strip(table, code, NULL, STRIP, strip);
            else
                add_strip(table, code, NULL, rows, strip);
        }
    }
}

TW_INLINE void scatter(double *table, const uint32_t *major, size_t stride, const uint32_t *minor,
                       const double *weight, int rows)
{
    uint64_t cell[BLOCK] ALIGNED;
    EACH(i, rows) cell[i] = (uint64_t)major[i] * (uint32_t)stride + minor[i];
#pragma GCC unroll 8
    for (int i = 0; i < rows; i++)
        table[cell[i]] += weight[i];
}

/* The weights times a group's values, if it has any. */
static const double *times_values(pass *at, const tw_group *group, const double *weight,
                                  double *restrict buffer)
{
    const double *values = at->design->term[group->member[0]].values;
    if (!values)
        return weight;
    values += at->start;
    EACH(i, at->rows) buffer[i] = weight[i] * values[i];
    return buffer;
}

static void add_crosses(pass *at)
{
    const tw_design *design = at->design;
    const tw_plan *plan = &at->plan;
    for (ptrdiff_t g = 0, pair = 0; g < plan->groups; g++) {
        const tw_group *one = &plan->group[g];
        const double *half = times_values(at, one, at->summand[plan->vectors], at->buffer[0]);
        if (design->term[one->member[0]].values)
            scatter(one->squares, at->group_code[g], 0, at->group_code[g],
                    times_values(at, one, half, at->buffer[1]), at->rows);
        for (ptrdiff_t h = 0; h < g; h++, pair++) {
            const tw_group *other = &plan->group[h];
            const double *weight = times_values(at, other, half, at->buffer[1]);
            if (plan->cross[pair]) {
                scatter(plan->cross[pair], at->group_code[g], other->cells, at->group_code[h],
                        weight, at->rows);
                continue;
            }
            for (int m = 0; m < one->members; m++) {
                for (int k = 0; k < other->members; k++) {
                    ptrdiff_t s = one->member[m], t = other->member[k];
                    ptrdiff_t late = s > t ? s : t, early = s > t ? t : s;
                    scatter(tw_entry(design, at->sums->matrix, design->term[late].first,
                                     design->term[early].first),
                            at->term_code[late], design->dense, at->term_code[early], weight,
                            at->rows);
                }
            }
        }
    }
}

/* A design with sparse columns has no terms, so they meet only each other and the numeric ones. */
static void add_sparse(pass *at)
{
    const tw_design *design = at->design;
    const tw_sums *sums = at->sums;
    ptrdiff_t first = 1 + design->numerics, vectors = at->plan.vectors;
    for (int i = 0; i < at->rows; i++) {
        int64_t begin = design->sparse_starts[at->start + i];
        for (int64_t k = begin; k < design->sparse_starts[at->start + i + 1]; k++) {
            ptrdiff_t column = first + design->sparse_columns[k];
            double value = design->sparse_values[k];
            if (sums->gradient)
                sums->gradient[column] += value * at->summand[0][i];
            if (sums->tilt)
                sums->tilt[column] += value * at->tilt[i];
            if (!sums->matrix)
                continue;
            double *row = sums->matrix + column * design->dense;
            for (ptrdiff_t j = 0; j < first; j++)
                row[j] += value * at->summand[vectors + j][i];
            value *= at->summand[vectors][i];
            for (int64_t j = begin; j <= k; j++)
                row[first + design->sparse_columns[j]] += value * design->sparse_values[j];
        }
    }
}

static int allocate(pass *at)
{
    tw_plan *plan = &at->plan;
    ptrdiff_t numerics = at->design->numerics;
    at->term_code = tw_plan_allocate(plan, at->design->terms, sizeof *at->term_code);
    at->group_code = tw_plan_allocate(plan, plan->groups, sizeof *at->group_code);
    at->column = tw_plan_allocate(plan, numerics, sizeof *at->column);
    at->summand = tw_plan_allocate(plan, plan->panels * TW_PANEL, sizeof *at->summand);
    at->column_buffer = tw_plan_allocate(plan, numerics, sizeof *at->column_buffer);
    at->product = tw_plan_allocate(plan, numerics, sizeof *at->product);
    at->weight_sums = tw_plan_allocate(plan, 3 * (1 + numerics), sizeof(double));
    if (!at->term_code || !at->group_code || !at->column || !at->summand || !at->column_buffer ||
        !at->product || !at->weight_sums)
        return -1;
    for (ptrdiff_t s = 0; s < plan->panels * TW_PANEL; s++)
        at->summand[s] = at->zeros;
    return 0;
}

static void list_streams(pass *at)
{
    const tw_loss *loss = at->loss;
    const double *arrays[] = {loss->offset,     loss->a,        loss->b,
                              loss->log_factor, loss->gradient, loss->curvature};
    for (size_t k = 0; k < sizeof arrays / sizeof *arrays; k++)
        if (arrays[k])
            at->stream[at->streams++] = arrays[k];
    for (ptrdiff_t j = 0; j < at->design->numerics && at->streams < MOST_STREAMS; j++)
        if (at->design->numeric[j].stride == 1)
            at->stream[at->streams++] = at->design->numeric[j].data;
}

static void finish(const pass *at)
{
    const tw_sums *sums = at->sums;
    ptrdiff_t width = 1 + at->design->numerics, vectors = at->plan.vectors;
    for (ptrdiff_t j = 0; j < width; j++) {
        if (sums->gradient)
            sums->gradient[j] += at->weight_sums[j];
        if (sums->tilt)
            sums->tilt[j] += at->weight_sums[(vectors - 1) * width + j];
        if (sums->matrix)
            sums->matrix[j * at->design->dense] += at->weight_sums[vectors * width + j];
    }
    tw_plan_unfold(&at->plan, at->design, sums);
    ptrdiff_t dense = sums->matrix ? at->design->dense : 0;
    for (ptrdiff_t i = 0; i < dense; i++)
        for (ptrdiff_t j = 0; j < i; j++)
            sums->matrix[j * dense + i] = sums->matrix[i * dense + j];
}

int TW_VARIANT(tw_sweep)(const tw_design *design, const tw_loss *loss, ptrdiff_t start,
                         ptrdiff_t stop, const tw_sums *sums)
{
    pass at = {.design = design, .loss = loss, .sums = sums};
    if (tw_plan_create(&at.plan, design, loss, stop - start, sums) || allocate(&at)) {
        tw_plan_release(&at.plan);
        return -1;
    }
    list_streams(&at);
    for (at.start = start; at.start < stop; at.start += BLOCK) {
        at.rows = stop - at.start < BLOCK ? (int)(stop - at.start) : BLOCK;
        at.padded = (at.rows + STRIP - 1) / STRIP * STRIP;
        load_rows(&at);
        if (loss->coefficients)
            predict(&at);
        if (sums->predictor)
            memcpy(sums->predictor + at.start, at.eta, at.rows * sizeof(double));
        if (loss->a)
            evaluate_loss(&at);
        if (!at.plan.sums)
            continue;
        add_numerics(&at);
        for (ptrdiff_t panel = 0; at.plan.groups && panel < at.plan.panels; panel++)
            add_panel(&at, panel);
        if (sums->matrix)
            add_crosses(&at);
        if (design->sparse_starts)
            add_sparse(&at);
    }
    finish(&at);
    tw_plan_release(&at.plan);
    return 0;
}
