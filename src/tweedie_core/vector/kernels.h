/* The kernels that are compiled once for each instruction set, and the choice among them. */
#ifndef TW_KERNELS_H
#define TW_KERNELS_H

#include <stddef.h>
#include <stdint.h>

#include "../include/tweedie.h"

/* An input array. A stride of 0 repeats one value. Strides count doubles. */
typedef tweedie_array tw_strided;

/* ---- The density over an array ---- */

typedef struct {
    ptrdiff_t size;
    tw_strided y, mu, phi, p;
    tw_strided count;  /* data is NULL for the marginal density */
    tw_strided weight; /* divides phi, or multiplies the deviance; data may be NULL */
    tweedie_function wanted;
    int shared;  /* whether the array is long enough to share a table */
    int single;  /* whether the inputs and outputs are in truth arrays of float */
    double *out[TWEEDIE_MOST_OUTPUTS]; /* each may be NULL */
    ptrdiff_t out_stride;
    double *sums; /* one total per output; or NULL */
} tw_density_job;

static inline double tw_job_input(const tw_density_job *job, tw_strided array, ptrdiff_t i)
{
    return job->single ? ((const float *)array.data)[i * array.stride] : array.data[i * array.stride];
}

static inline void tw_job_output(const tw_density_job *job, int k, ptrdiff_t i, double value)
{
    if (job->single)
        ((float *)job->out[k])[i * job->out_stride] = (float)value;
    else
        job->out[k][i * job->out_stride] = value;
}

/* ---- The pass over rows ---- */

/* Rows handled at a time: their working arrays stay in the first-level cache. */
#define TW_BLOCK 512
#define TW_MOST_CURVES 8 /* in one term */

/* A code per row. Codes are read as unsigned, and held below `levels`. */
typedef struct {
    const void *data;
    int width; /* in bytes */
    ptrdiff_t levels;
} tw_codes;

/* A basis of piecewise polynomials in one variable. On piece k only the `width` columns from
 * first[k] are not zero, and they are polynomials in (x - origin[k]) * scale[k].
 *
 * A row's piece is the number of `breaks` at or below its x. A variable with few distinct values
 * has no x: each value is a piece of degree 0, which `pieces` gives for each row. */
typedef struct {
    tw_codes pieces; /* data is NULL if there is an x */
    const double *x, *breaks, *origin, *scale;
    const double *polynomials; /* pieces x (degree + 1) x pitch, from the constant up */
    const int32_t *first;
    int degree, width, pitch; /* the pitch is the width, padded with zeros to a multiple of 4 */
    ptrdiff_t columns;
} tw_curve;

/* The product of a factor, some curves and a number, each of which may be absent. Its columns
 * run from `first`, with the first curve as the slowest digit and the level as the fastest. */
typedef struct {
    tw_codes factor;      /* without one, data is NULL and there is one level */
    const double *values; /* or NULL */
    int curves;
    ptrdiff_t curve[TW_MOST_CURVES]; /* among the design's */
    ptrdiff_t first, columns;
    ptrdiff_t entries; /* the most columns that are not zero in one row */
} tw_term;

/* Column 0 is the constant. Then come the numeric columns and the terms without a factor, in any
 * order; the sparse columns; and the terms with a factor. */
typedef struct {
    ptrdiff_t columns;
    ptrdiff_t dense; /* of the block of the later columns, only the diagonal is summed */
    ptrdiff_t numerics, terms, curves;
    const tw_strided *numeric;
    const ptrdiff_t *position; /* the columns of the constant and of each numeric */
    const tw_term *term;
    const tw_curve *curve;
    const uint8_t *replaced; /* or NULL; marks where a numeric stands in for a term's column */
    const int64_t *sparse_starts; /* compressed rows; NULL if there are none */
    const int32_t *sparse_columns;
    const double *sparse_values;
} tw_design;

/* Write one row's `entries` columns of a term, and their values. */
void tw_term_row(const tw_design *design, const tw_term *term, ptrdiff_t row, ptrdiff_t *columns,
                 double *values);

/* Copy the lower triangle of a square matrix into the upper one. */
void tw_mirror(double *matrix, ptrdiff_t size);

/* With u = a e^(alpha eta) and v = b e^(beta eta), each row adds the integral of u - v over eta to
 * the objective, u - v to the gradient, and curvature_u u + curvature_v v to the matrix. Where
 * `a` is NULL, the weights `gradient` and `curvature` are taken as given. */
typedef struct {
    const double *coefficients, *offset;
    const double *a, *b;
    double alpha, beta, curvature_u, curvature_v;
    const double *log_factor; /* if not NULL, u and v are multiplied by exp(factor_rate * this) */
    double factor_rate;
    const double *gradient, *curvature;
} tw_loss;

enum { TW_OBJECTIVE, TW_MAGNITUDE, TW_U, TW_U_T, TW_U_TT, TW_SQUARE, TW_SCALARS };

/* Results are added to these, and any may be NULL. t is log_factor if there is one, else eta. */
typedef struct {
    double *predictor; /* eta for each row; written, not added */
    double *scalars;   /* objective, size of its parts; sums of u, u t, u t^2, gradient^2 */
    double *gradient;
    double *tilt;     /* the gradient with each row times its t */
    double *matrix;   /* columns x dense, the first columns of a symmetric matrix */
    double *diagonal; /* columns - dense */
    double *discard;  /* takes the other entries of that block; needed with `matrix` */
    double *weights;  /* each row's weight in the matrix; written, not added */
    int apart;        /* whether the matrix may lack the products of two different terms */
} tw_sums;

/* A symmetric matrix laid out as in tw_sums. The entries of the last block above its diagonal are
 * in compressed rows with rising columns; `link_starts` is NULL if there are none. */
typedef struct {
    const double *left, *diagonal, *links;
    const int32_t *link_starts, *link_columns;
} tw_symmetric;

typedef struct {
    const char *name;
    /* Returns the number of NaN values. */
    ptrdiff_t (*density)(const tw_density_job *job);
    /* Returns 0, or -1 if memory ran out. */
    int (*sweep)(const tw_design *design, const tw_loss *loss, ptrdiff_t start, ptrdiff_t stop,
                 const tw_sums *sums);
    /* Add to out[i] the squared length of row i times `factor`, which is columns x width.
     * Returns as `sweep` does. */
    int (*squared_lengths)(const tw_design *design, const double *factor, ptrdiff_t width,
                           ptrdiff_t start, ptrdiff_t stop, double *out);
    /* Add to out[i] row i times `matrix` times its transpose. The design has no sparse columns. */
    int (*quadratic_forms)(const tw_design *design, const tw_symmetric *matrix, ptrdiff_t start,
                           ptrdiff_t stop, double *out);
    double (*dot)(ptrdiff_t size, const double *x, const double *y);
    void (*add_multiple)(ptrdiff_t size, double factor, const double *x, double *y);
    /* Replace x and y by a 2 x 2 matrix times them. */
    void (*rotate)(ptrdiff_t size, const double *matrix, double *x, double *y);
    /* Add x x' to the lower triangle of a size x size matrix, for `count` vectors that lie `pitch`
     * apart. The pitch is a multiple of 16 and at least the size. */
    void (*outer_products)(const double *vectors, int count, ptrdiff_t pitch, ptrdiff_t size,
                           double *matrix);
    /* For the log link, write d mu / d eta over eta, and y - mu, each over sqrt(mu^p / weight). */
    void (*standardise)(ptrdiff_t rows, const double *weight, const double *total, double p,
                        double *eta_to_slope, double *residual);
    /* Write each row's score and information in eta = mean^link_power, or log(mean) at 0. */
    void (*mean_derivatives)(ptrdiff_t rows, const double *rate, const double *mean,
                             const double *weight, double p, double link_power, double *score,
                             double *expected, double *observed);
} tw_kernels;

/* The sets that this processor can run, from 0 (portable) up. NULL past the last. */
const tw_kernels *tw_kernel_set(int level);

#define TW_PASTE(name, suffix) name##_##suffix
#define TW_EXPAND(name, suffix) TW_PASTE(name, suffix)
#define TW_VARIANT(name) TW_EXPAND(name, TW_INSTRUCTIONS)

#endif
