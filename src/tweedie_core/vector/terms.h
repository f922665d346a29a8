/* A term's columns in one row or cell, as a product of its parts. */
#ifndef TW_TERMS_H
#define TW_TERMS_H

#include "kernels.h"

/* The columns for a level and, for each curve, the first of its columns that are not zero. */
void tw_term_columns(const tw_design *design, const tw_term *term, ptrdiff_t level,
                     const ptrdiff_t *first, ptrdiff_t *columns);

/* Their values for each curve's piece and coordinate, times `size`. A replaced column gets 0. */
void tw_term_values(const tw_design *design, const tw_term *term, const ptrdiff_t *piece,
                    const double *t, double size, const ptrdiff_t *columns, double *values);

#endif
