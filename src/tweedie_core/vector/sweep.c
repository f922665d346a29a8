/* The fused pass over rows: predictor, exponentials, gradient and matrix, a block at a time. */
#include "crosses.h"
#include "predict.h"
#include "unfold.h"

/* Below this exponent, (e^x - 1) / exponent replaces e^x / exponent in the objective. */
#define NEARLY_LINEAR 0.01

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
    int rows = at->rows.padded;
    double v[BLOCK] ALIGNED, factor_buffer[BLOCK] ALIGNED;
    double scalars[TW_SCALARS] = {0}, integral, magnitude;
    const double *a = row_values(&at->rows, loss->a, at->buffer[0]), *t = at->eta;
    const double *b = loss->b ? row_values(&at->rows, loss->b, at->buffer[1]) : NULL;
    if (loss->log_factor) {
        double *scaled_a = at->buffer[0], *scaled_b = at->buffer[1], rate = loss->factor_rate;
        t = row_values(&at->rows, loss->log_factor, at->buffer[2]);
        EACH(i, rows) factor_buffer[i] = tw_exp(rate * t[i]);
        EACH(i, rows) scaled_a[i] = a[i] * factor_buffer[i];
        a = scaled_a;
        if (b) {
            EACH(i, rows) scaled_b[i] = b[i] * factor_buffer[i];
            b = scaled_b;
        }
    }

    double *restrict gradient = at->gradient, *restrict curvature = at->curvature;
    double by_u = loss->curvature_u, by_v = loss->curvature_v, plain = 0, first = 0, second = 0;
    exponential(a, loss->alpha, at->eta, rows, gradient, &scalars[TW_OBJECTIVE],
                &scalars[TW_MAGNITUDE]);
#pragma omp simd reduction(+ : plain, first, second)
    for (int i = 0; i < rows; i++) {
        double u = gradient[i];
        curvature[i] = by_u * u;
        plain += u;
        first += u * t[i];
        second += u * t[i] * t[i];
    }
    scalars[TW_U] = plain;
    scalars[TW_U_T] = first;
    scalars[TW_U_TT] = second;
    if (b) {
        exponential(b, loss->beta, at->eta, rows, v, &integral, &magnitude);
        scalars[TW_OBJECTIVE] -= integral;
        scalars[TW_MAGNITUDE] += magnitude;
        EACH(i, rows) {
            gradient[i] -= v[i];
            curvature[i] += by_v * v[i];
        }
    }
    double square = 0;
#pragma omp simd reduction(+ : square)
    for (int i = 0; i < rows; i++)
        square += gradient[i] * gradient[i];
    scalars[TW_SQUARE] = square;
    if (at->sums->tilt)
        EACH(i, rows) at->tilt[i] = gradient[i] * t[i];
    for (int k = 0; at->sums->scalars && k < TW_SCALARS; k++)
        at->sums->scalars[k] += scalars[k];
}

/* Return the sum of weight times x, or of weight alone, and keep any products. */
TW_INLINE double total(const double *weight, const double *x, double *product, int rows)
{
    lanes sum[2] = {0};
    for (int row = 0; row < rows; row += 2 * LANES) {
        UNROLLED(k, 2) {
            int i = row + k * LANES;
            lanes value = AT(weight + i);
            if (x)
                AT(product + i) = value *= AT(x + i);
            sum[k] += value;
        }
    }
    return add_lanes(sum[0] + sum[1]);
}

/* Point `summand` at this block's weights, and add their products with the numeric columns. */
static void add_numerics(pass *at)
{
    const tw_loss *loss = at->loss;
    const tw_sums *sums = at->sums;
    ptrdiff_t numerics = at->rows.design->numerics, width = 1 + numerics, vectors = at->rows.plan.vectors;
    int rows = at->rows.padded;
    if (sums->gradient)
        at->summand[0] = loss->a ? at->gradient : row_values(&at->rows, loss->gradient, at->gradient);
    if (sums->tilt)
        at->summand[vectors - 1] = at->tilt;
    for (ptrdiff_t s = 0; s < vectors; s++)
        at->weight_sums[s * width] += total(at->summand[s], NULL, NULL, rows);
    add_products(at->summand, vectors, at->rows.column, numerics, width, rows, at->weight_sums + 1, width);
    if (!sums->matrix)
        return;

    const double **weighted = at->summand + vectors;
    double *first_column = at->weight_sums + vectors * width;
    weighted[0] = loss->a ? at->curvature : row_values(&at->rows, loss->curvature, at->curvature);
    first_column[0] += total(weighted[0], NULL, NULL, rows);
    for (ptrdiff_t j = 0; j < numerics; j++) {
        weighted[1 + j] = at->product[j];
        first_column[1 + j] += total(weighted[0], at->rows.column[j], at->product[j], rows);
    }
    ptrdiff_t dense = at->rows.design->dense;
    add_products(weighted + 1, numerics, at->rows.column, numerics, 0, rows,
                 at->products ? at->products : sums->matrix + dense + 1, at->products ? numerics : dense);
}

static int allocate(pass *at)
{
    tw_plan *plan = &at->rows.plan;
    ptrdiff_t numerics = at->rows.design->numerics, summands = plan->sums + TW_PANEL, widest = 1;
    for (ptrdiff_t g = plan->coded_groups; g < plan->groups; g++)
        widest = plan->group[g].pitch > widest ? plan->group[g].pitch : widest;
    at->address = tw_plan_allocate(plan, plan->coded_groups, sizeof *at->address);
    at->summand = tw_plan_allocate(plan, summands, sizeof *at->summand);
    at->product = tw_plan_allocate(plan, numerics, sizeof *at->product);
    at->weight_sums = tw_plan_allocate(plan, 3 * (1 + numerics), sizeof(double));
    if (at->sums->matrix && at->rows.design->curves)
        at->products = tw_plan_allocate(plan, numerics * numerics, sizeof(double));
    at->tile = tw_plan_allocate(plan, plan->tile, sizeof *at->tile);
    for (int k = 0; !plan->failed && at->sums->matrix && k < plan->tile; k++) {
        tiled *own = &at->tile[k];
        own->rows = at->rows;
        if (k)
            allocate_block(&own->rows, at->rows.design, plan);
        own->curvature = tw_plan_allocate(plan, BLOCK, sizeof(double));
        own->buffer = tw_plan_allocate(plan, BLOCK * widest, sizeof(double));
    }
    if (plan->failed)
        return -1;
    for (ptrdiff_t s = 0; s < summands; s++)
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
    for (ptrdiff_t j = 0; j < at->rows.design->numerics && at->streams < MOST_STREAMS; j++)
        if (at->rows.design->numeric[j].stride == 1)
            at->stream[at->streams++] = at->rows.design->numeric[j].data;
}

/* Keep this block in the tile, and take up the buffers of the next. */
static void set_aside(pass *at, int is_last)
{
    tiled *own = &at->tile[at->filled++];
    tw_plan plan = at->rows.plan; /* the one that knows all the memory */
    own->rows = at->rows;
    memcpy(own->curvature, at->summand[plan.vectors], at->rows.padded * sizeof(double));
    if (is_last || at->filled == plan.tile)
        add_crosses(at);
    at->rows = at->tile[at->filled].rows;
    at->rows.plan = plan;
}

static void finish(const pass *at)
{
    const tw_design *design = at->rows.design;
    const tw_sums *sums = at->sums;
    ptrdiff_t width = 1 + design->numerics, vectors = at->rows.plan.vectors;
    for (ptrdiff_t j = 0; j < width; j++) {
        ptrdiff_t column = design->position[j];
        if (sums->gradient)
            sums->gradient[column] += at->weight_sums[j];
        if (sums->tilt)
            sums->tilt[column] += at->weight_sums[(vectors - 1) * width + j];
        if (sums->matrix)
            sums->matrix[column * design->dense] += at->weight_sums[vectors * width + j];
        for (ptrdiff_t k = 1; at->products && k <= j; k++)
            *tw_entry(design, sums, column, design->position[k]) +=
                at->products[(j - 1) * design->numerics + k - 1];
    }
    unfold(&at->rows.plan, design, sums);
    if (sums->matrix)
        tw_mirror(sums->matrix, design->dense);
}

int TW_VARIANT(tw_sweep)(const tw_design *design, const tw_loss *loss, ptrdiff_t start,
                         ptrdiff_t stop, const tw_sums *sums)
{
    pass at = {.loss = loss, .sums = sums};
    block *rows = &at.rows;
    if (prepare_block(rows, design, loss->coefficients, stop - start, sums) || allocate(&at)) {
        tw_plan_release(&rows->plan);
        return -1;
    }
    list_streams(&at);
    for (ptrdiff_t row = start; row < stop; row += BLOCK) {
        load_rows(rows, row, stop);
        if (loss->coefficients)
            predict(rows, loss->coefficients,
                    loss->offset ? row_values(rows, loss->offset, at.buffer[0]) : at.zeros, at.eta);
        if (sums->predictor)
            memcpy(sums->predictor + row, at.eta, rows->rows * sizeof(double));
        if (loss->a)
            evaluate_loss(&at);
        if (!rows->plan.sums)
            continue;
        add_numerics(&at);
        if (sums->weights)
            memcpy(sums->weights + row, at.summand[rows->plan.vectors], rows->rows * sizeof(double));
        add_sums(&at);
        if (design->sparse_starts)
            add_sparse(&at);
        if (sums->matrix && design->terms)
            set_aside(&at, row + BLOCK >= stop);
    }
    finish(&at);
    tw_plan_release(&rows->plan);
    return 0;
}
