/* The mean penalty of penalties.py as a kernel. As |F| / h = 3 |T| |g|^2, its energy on a cell is
 *
 *   w nu |T| sum_i 9 |g_i|^2 |jump_i|^2.
 */
#define DATA 0

typedef char Kernel;

INLINE void make_kernel(const Cell *t, const double *constants, const real *data, Kernel *kernel) {}

INLINE void act(const Cell *t, const Kernel *kernel, int transpose, const real x[4][6],
                real y[4][6]) {
  Motion m, f = {0};
  motion_from_unknowns(t, x, &m);
  FOR(i, 4) FOR(d, 3) f.jump[i][d] = 9 * dot(t->g[i], t->g[i]) * m.jump[i][d];
  forces_on_unknowns(t, &f, y);
}
