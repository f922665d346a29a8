/* The kernels that are compiled once for each instruction set, and the choice among them. */
#ifndef TW_KERNELS_H
#define TW_KERNELS_H

#include <stddef.h>
#include <stdint.h>

/* An input array. A stride of 0 repeats one value. Strides count doubles. */
typedef struct {
    const double *data;
    ptrdiff_t stride;
} tw_strided;

/* ---- The density over an array, for one p ---- */

enum { TW_LOG_DENSITY, TW_LOG_DENSITY_JET, TW_DEVIANCE };

typedef struct {
    ptrdiff_t size;
    tw_strided y, mu, phi;
    tw_strided count;  /* data is NULL for the marginal density */
    tw_strided weight; /* divides phi, or multiplies the deviance; data may be NULL */
    double p;
    int wanted;
    int shared;  /* whether the array is long enough to share a table */
    double *out; /* one run of `size` per output, `out_stride` apart; or NULL */
    ptrdiff_t out_stride;
    double *sums; /* one total per output; or NULL */
} tw_density_job;

/* ---- The pass over rows ---- */

/* A factor, or a factor times a number. Level c is column first + c. */
typedef struct {
    const void *codes;
    int width; /* bytes per code; codes are read as unsigned and held below `levels` */
    ptrdiff_t levels, first;
    const double *values; /* NULL for a plain factor */
} tw_term;

/* Column 0 is the constant, then come the numeric columns, the sparse ones and the terms. */
typedef struct {
    ptrdiff_t columns;
    ptrdiff_t dense; /* columns before the last term's, whose own block is diagonal */
    ptrdiff_t numerics, terms;
    const tw_strided *numeric;
    const tw_term *term;
    const int64_t *sparse_starts; /* compressed rows; NULL if there are none */
    const int32_t *sparse_columns;
    const double *sparse_values;
} tw_design;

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

enum { TW_OBJECTIVE, TW_MAGNITUDE, TW_U, TW_U_T, TW_U_TT, TW_SCALARS };

/* Results are added to these, and any may be NULL. t is log_factor if there is one, else eta. */
typedef struct {
    double *predictor; /* eta for each row; written, not added */
    double *scalars;   /* the objective, the size of its parts, and sums of u, u t and u t^2 */
    double *gradient;
    double *tilt;     /* the gradient with each row times its t */
    double *matrix;   /* columns x dense, the first columns of a symmetric matrix */
    double *diagonal; /* columns - dense */
} tw_sums;

typedef struct {
    const char *name;
    /* Returns the number of NaN values. */
    ptrdiff_t (*density)(const tw_density_job *job);
    /* Returns 0, or -1 if memory ran out. */
    int (*sweep)(const tw_design *design, const tw_loss *loss, ptrdiff_t start, ptrdiff_t stop,
                 const tw_sums *sums);
    /* Add x x' to the lower triangle of a size x size matrix, for `count` vectors that lie `pitch`
     * apart. The pitch is a multiple of 16 and at least the size. */
    void (*outer_products)(const double *vectors, int count, ptrdiff_t pitch, ptrdiff_t size,
                           double *matrix);
    /* For the log link, write d mu / d eta over eta, and y - mu, each over sqrt(mu^p / weight). */
    void (*standardise)(ptrdiff_t rows, const double *weight, const double *total, double p,
                        double *eta_to_slope, double *residual);
} tw_kernels;

/* The sets that this processor can run, from 0 (portable) up. NULL past the last. */
const tw_kernels *tw_kernel_set(int level);

#define TW_PASTE(name, suffix) name##_##suffix
#define TW_EXPAND(name, suffix) TW_PASTE(name, suffix)
#define TW_VARIANT(name) TW_EXPAND(name, TW_INSTRUCTIONS)

#endif
