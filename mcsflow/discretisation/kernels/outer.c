/* z z' as a kernel. The data are z. */
#define DATA 24

typedef struct {
  real z[4][6];
} Kernel;

INLINE void make_kernel(const Cell *t, const double *constants, const real *data, Kernel *kernel) {
  memcpy(kernel->z, data, sizeof kernel->z);
}

INLINE void act(const Cell *t, const Kernel *kernel, int transpose, const real x[4][6],
                real y[4][6]) {
  real along = zero;
  FOR(i, 4) FOR(j, 6) along += kernel->z[i][j] * x[i][j];
  FOR(i, 4) FOR(j, 6) y[i][j] = t->weight * along * kernel->z[i][j];
}
