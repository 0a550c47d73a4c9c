/* The product with a sum of stored cell matrices, for SIZE unknowns a facet. */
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
