/* The preconditioning form of convection.py as a kernel, and what it shares with upwind.c.
 *
 * The data are the wind's three unknowns on each facet, then for each facet whether it is inside
 * the domain, and then the weights theta and tau of the backflow term, which are 0 and 1 inside.
 * The one constant is the shift.
 * FACET_POINTS has the barycentric coordinates of a rule of equal weights.
 */
#define DATA 24

static const double point[POINTS][3] = FACET_POINTS;

typedef struct {
  real wind[4][3];          /* at the vertices */
  real inside[4][4];        /* the form's part in the cell, between scalar vertex values, over |T| */
  real entering[4][POINTS]; /* -w.n at a facet's points, times their share of its area, over |T| */
  real is_inner[4], backflow[4], upwinding[4];
} Kernel;

INLINE real at_point(int p, const real corners[3]) {
  return point[p][0] * corners[0] + point[p][1] * corners[1] + point[p][2] * corners[2];
}

/* -u.n at the points of facet i, weighted like `entering`. */
INLINE void influx(const Cell *t, int i, const real u[4][3], real at_points[POINTS]) {
  real corners[3];
  FOR(a, 3) corners[a] = 3. / POINTS * dot(u[corner[i][a]], t->g[i]);
  FOR(p, POINTS) at_points[p] = at_point(p, corners);
}

INLINE void make_kernel(const Cell *t, const double *constants, const real *data, Kernel *k) {
  real x[4][6], moment[3];
  FOR(i, 4) FOR(j, 3) x[i][j] = data[3 * i + j];
  velocity_at_vertices(t, x, k->wind);
  FOR(a, 4) {
    first_moment(k->wind, a, moment);
    FOR(b, 4) k->inside[a][b] = dot(t->g[b], moment) + constants[0] * (1 + (a == b)) / 20;
  }
  FOR(i, 4) {
    influx(t, i, k->wind, k->entering[i]);
    k->is_inner[i] = data[12 + i];
    k->backflow[i] = data[16 + i];
    k->upwinding[i] = data[20 + i];
  }
}

/* f += a vector's multiples `at_points`, tested with the corners' functions on facet i. */
INLINE void add_on_facet(int i, const real at_points[POINTS], const real vector[3], real f[4][3]) {
  FOR(a, 3) {
    real tested = zero;
    FOR(p, POINTS) tested += point[p][a] * at_points[p];
    FOR(d, 3) f[corner[i][a]][d] += tested * vector[d];
  }
}

/* f += `factor` times the backflow term for u.n, which few cells have. */
INLINE void add_backflow(const Cell *t, const Kernel *k, double factor, const real u[4][3],
                         real f[4][3]) {
  FOR(i, 4) {
    int any = 0;
    FOR(l, LANES) any |= k->backflow[i][l] != 0;
    if (!any) continue;
    real normal[POINTS];
    const real weight = factor * POINTS / 6 * k->backflow[i] / dot(t->g[i], t->g[i]);
    influx(t, i, u, normal);
    FOR(p, POINTS) normal[p] *= weight * where_positive(k->entering[i][p], k->entering[i][p]);
    add_on_facet(i, normal, t->g[i], f);
  }
}

INLINE void act(const Cell *t, const Kernel *k, int transpose, const real x[4][6], real y[4][6]) {
  real u[4][3], f[4][3] = {0};
  velocity_at_vertices(t, x, u);
  FOR(a, 4) FOR(b, 4) {
    FOR(d, 3) f[a][d] += (transpose ? k->inside[b][a] : k->inside[a][b]) * u[b][d];
  }
  FOR(i, 4) {
    FOR(m, 2) {
      const real *tangent = t->facet[i].tangent[m], hat = x[i][3 + m];
      real along[3], on_u[POINTS], on_hat = zero;
      FOR(a, 3) along[a] = dot(u[corner[i][a]], tangent);
      FOR(p, POINTS) {
        const real in = where_positive(k->entering[i][p], k->entering[i][p]);
        const real coupled = k->is_inner[i] * in, out = k->is_inner[i] * (in - k->entering[i][p]);
        const real own = at_point(p, along);
        on_u[p] = k->upwinding[i] * in * own - (transpose ? out : coupled) * hat;
        on_hat += out * hat - (transpose ? coupled : out) * own;
      }
      add_on_facet(i, on_u, tangent, f);
      y[i][3 + m] = t->weight * on_hat;
    }
    y[i][5] = zero;
  }
  add_backflow(t, k, 1, u, f);
  forces_from_vertices(t, f, y);
}
