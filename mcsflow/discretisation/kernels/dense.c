/* The product with a sum of stored cell matrices, and its rows, for SIZE unknowns a facet. */
#include <stdint.h>

#define FOR(i, n) for (int i = 0; i < (n); i++)

/* y += S A S x on all the rank's facets. A cell's matrix is its
 * coefficient times the transpose of its `blocks`, which join the `pairs` of its sides. If they
 * are `mirrored`, each one off the diagonal stands for its transpose too. */
void multiply(int64_t width, const int32_t (*pairs)[2], int64_t mirrored,
              int64_t count, const int32_t (*facets)[4], const double *coefficients,
              const double (*blocks)[SIZE][SIZE], const double (*scale)[SIZE],
              const double (*x)[SIZE], double (*y)[SIZE]) {
  for (int64_t c = 0; c < count; c++) {
    double in[4][SIZE], out[4][SIZE] = {0};
    FOR(i, 4) FOR(k, SIZE) in[i][k] = coefficients[c] * scale[facets[c][i]][k] * x[facets[c][i]][k];
    FOR(p, width) {
      const int i = pairs[p][0], j = pairs[p][1];
      const double(*block)[SIZE] = blocks[c * width + p];
      FOR(k, SIZE) FOR(r, SIZE) out[j][r] += in[i][k] * block[k][r];
      if (mirrored && i != j) FOR(k, SIZE) FOR(r, SIZE) out[i][k] += block[k][r] * in[j][r];
    }
    FOR(i, 4) FOR(k, SIZE) y[facets[c][i]][k] += scale[facets[c][i]][k] * out[i][k];
  }
}

/* Rows of S A S. Row f, of 1 + row_width blocks, gets the share of the cell sides[f] / 4, whose
 * facet sides[f] % 4 it is: a part of its diagonal block, and the blocks from `place` on for the
 * cell's other facets. The pair of sides (i, j) has the block places[i][j] of its cell. */
void add_rows(int64_t width, const int64_t (*places)[4], int64_t mirrored,
              const int32_t (*facets)[4], const double *coefficients,
              const double (*blocks)[SIZE][SIZE], const double (*scale)[SIZE], int64_t count,
              const int32_t *sides, int64_t place, int64_t row_width,
              double (*rows)[SIZE][1 + row_width][SIZE]) {
  for (int64_t f = 0; f < count; f++) {
    if (sides[f] < 0) continue; /* There is no cell. */
    const int64_t c = sides[f] / 4, i = sides[f] % 4;
    FOR(j, 4) {
      const double(*block)[SIZE] = blocks[c * width + places[j][i]];
      const double *of_rows = scale[facets[c][i]], *of_columns = scale[facets[c][j]];
      const int64_t to = j == i ? 0 : place + j - (j > i);
      const int is_flipped = mirrored && j > i;
      FOR(r, SIZE) FOR(k, SIZE) {
        const double entry = is_flipped ? block[r][k] : block[k][r];
        rows[f][r][to][k] += coefficients[c] * of_rows[r] * entry * of_columns[k];
      }
    }
  }
}
