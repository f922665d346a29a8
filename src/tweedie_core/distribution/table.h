/* Polynomials that the points of a long array share. For one p the normaliser is a function of l
 * alone. Where p varies, the gamma functions in each term are functions of the shape alone. */
#ifndef TW_TABLE_H
#define TW_TABLE_H

#include "normaliser.h"

#define TW_TABLE_TERMS 8
#define TW_TABLE_SLOTS 2048
/* Near p = 1 the density has sharp modes: they take many pieces, and few terms of the series. */
#define TW_TABLE_LOWEST 1.02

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

/* s(j) + s(ja) for j = 1, 2, ... in tiles of eight counts. Band k covers log(a) * TW_TERM_DENSITY in
 * [k - 1/2, k + 1/2]. The bands hold the shapes a of p from TW_TABLE_LOWEST to TW_TERM_HIGHEST. */
#define TW_TERM_HIGHEST 1.9999
#define TW_TERM_DENSITY 8
#define TW_TERM_FIRST_BAND (-74)
#define TW_TERM_BANDS 107
#define TW_TERM_COUNTS 256
#define TW_TERM_TILE 8

typedef struct {
    double coefficients[TW_TABLE_TERMS][TW_TERM_TILE]; /* by rising degree */
} tw_term_tile;

typedef struct {
    double count[TW_TERM_COUNTS];
    double log_high[TW_TERM_COUNTS], log_low[TW_TERM_COUNTS]; /* which add up to its logarithm */
    int built[TW_TERM_BANDS];                                 /* how many tiles, in each band */
    tw_term_tile tiles[TW_TERM_BANDS][TW_TERM_COUNTS / TW_TERM_TILE];
} tw_term_table;

/* NULL if memory is short. Release with free(). */
tw_term_table *tw_term_table_create(void);

/* Build the next tile of a band. */
void tw_term_table_extend(tw_term_table *table, int band);

/* A band's tiles, of which at least so many have been built. */
static inline const tw_term_tile *tw_term_tiles(tw_term_table *table, int band, int tiles)
{
    while (__builtin_expect(table->built[band - TW_TERM_FIRST_BAND] < tiles, 0))
        tw_term_table_extend(table, band);
    return table->tiles[band - TW_TERM_FIRST_BAND];
}

#endif
