/* The jumps of the velocity and the shear stress, for the error estimate. It follows cell.c. */

typedef struct {
  int64_t count;
  const double (*points)[3];
  const int32_t (*corners)[4], (*facets)[4];
  const double *nu;
} Cells;

/* Add each cell's side of the jumps on its facets, along the two tangents: of u at the three
 * corners, and of nu eps(u) n. `normal` has the three unknowns of u.n on each facet. Each
 * cell's means of |eps(u)|^2 and of |u|^2 go to `squares`. */
void add_jumps(const Cells *cells, const double (*normal)[3], double (*jumps)[4][2],
               double (*squares)[2]) {
  BATCHES(first, cells->count) {
    int64_t c[LANES];
    real vertex[4][3], x[4][6] = {0}, u[4][3];
    Cell t;
    FOR(l, LANES) c[l] = ITEM(l, first, cells->count);
    FOR(a, 4) FOR(d, 3) vertex[a][d] = GATHER(l, cells->points[cells->corners[c[l]][a]][d]);
    FOR(i, 4) FOR(j, 3) x[i][j] = GATHER(l, normal[cells->facets[c[l]][i]][j]);
    cell_geometry(vertex, zero, zero, &t);
    velocity_at_vertices(&t, x, u);
    const real nu = GATHER(l, cells->nu[c[l]]);
    real of_strain = zero, of_speed = zero, moment[3];
    FOR(d, 3) FOR(e, 3) {
      real strain = zero;
      FOR(a, 4) strain += (u[a][d] * t.g[a][e] + u[a][e] * t.g[a][d]) / 2;
      of_strain += strain * strain;
    }
    FOR(a, 4) {
      first_moment(u, a, moment);
      of_speed += dot(u[a], moment);
    }
    LIVE_LANES(l, first, cells->count) {
      squares[c[l]][0] = of_strain[l];
      squares[c[l]][1] = of_speed[l];
    }
    FOR(i, 4) FOR(k, 2) {
      const real *tangent = t.facet[i].tangent[k];
      real n[3], along[4], shear = zero;
      FOR(d, 3) n[d] = -t.g[i][d];
      normalise(n);
      FOR(a, 4) along[a] = dot(u[a], tangent);
      FOR(a, 4) shear += nu / 2 * (along[a] * dot(t.g[a], n) + dot(u[a], n) * dot(t.g[a], tangent));
      LIVE_LANES(l, first, cells->count) {
        double(*jump)[2] = jumps[cells->facets[c[l]][i]];
        FOR(a, 3) jump[a][k] += copysign(1, t.to_g[i][l]) * along[corner[i][a]][l];
        jump[3][k] += shear[l];
      }
    }
  }
}
