/* (u, v) as a kernel. */
#define DATA 0

typedef char Kernel;

INLINE void make_kernel(const Cell *t, const double *constants, const real *data, Kernel *kernel) {}

INLINE void act(const Cell *t, const Kernel *kernel, int transpose, const real x[4][6],
                real y[4][6]) {
  real u[4][3], f[4][3];
  velocity_at_vertices(t, x, u);
  FOR(a, 4) first_moment(u, a, f[a]);
  FOR(i, 4) FOR(j, 6) y[i][j] = zero;
  forces_from_vertices(t, f, y);
}
