/* Between the order of the matrix and that of the sweep, in which row i has the place slot[i]. */
#include <stdint.h>

void put(int64_t count, const int32_t *slot, const double (*own)[SIZE], REAL (*x)[SIZE]) {
  for (int64_t i = 0; i < count; i++)
    for (int r = 0; r < SIZE; r++) x[slot[i]][r] = own[i][r];
}

void take(int64_t count, const int32_t *slot, const REAL (*x)[SIZE], double (*own)[SIZE]) {
  for (int64_t i = 0; i < count; i++)
    for (int r = 0; r < SIZE; r++) own[i][r] = x[slot[i]][r];
}
