/* For one p the normaliser is a function of l alone, so a long array can share polynomials. */
#ifndef TW_TABLE_H
#define TW_TABLE_H

#include "normaliser.h"

#define TW_TABLE_TERMS 8
#define TW_TABLE_SLOTS 2048

/* Piece k covers l * density in [k - 1/2, k + 1/2]. It is built when first met and depends on k
 * and p alone, so results do not depend on the order of the points. */
typedef struct {
    double density; /* pieces per unit of l */
    int derivatives;
    int32_t piece[TW_TABLE_SLOTS];       /* which usable piece each slot holds */
    unsigned char taken[TW_TABLE_SLOTS]; /* whether the slot has been tried */
    /* Per slot, coefficients by rising degree: one number each, or a row of eight for a jet. */
    double coefficients[];
} tw_table;

/* NULL where a table would not pay, or memory is short. Release with free(). */
tw_table *tw_table_create(const tw_power *power, int derivatives);

/* Build a piece if its slot is free. Returns whether the slot now holds it. */
int tw_table_build(tw_table *table, tw_power *power, int32_t piece);

#endif
