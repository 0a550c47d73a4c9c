/* Between the order of the matrix and that of the sweep, in which row i has the place slot[i]. */
#include <stdint.h>
#include <string.h>

void put(int64_t count, const int32_t *slot, const double (*own)[SIZE], double (*x)[SIZE]) {
  for (int64_t i = 0; i < count; i++) memcpy(x[slot[i]], own[i], sizeof own[i]);
}

void take(int64_t count, const int32_t *slot, const double (*x)[SIZE], double (*own)[SIZE]) {
  for (int64_t i = 0; i < count; i++) memcpy(own[i], x[slot[i]], sizeof own[i]);
}
