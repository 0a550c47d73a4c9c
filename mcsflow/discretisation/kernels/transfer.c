/* The embedding of vector P1, facet by facet. It follows cell.c. */

typedef struct {
  int64_t count;
  const double (*points)[3];
  const int32_t (*corners)[3], (*vertices)[3];
  const double (*scale)[6];
} Facets;

/* Also gives the inverse of the scale, or zero for zero. */
INLINE void load_facets(const Facets *facets, const int64_t f[LANES], Facet *facet, real s[6]) {
  real x[3][3];
  FOR(a, 3) FOR(d, 3) x[a][d] = GATHER(l, facets->points[facets->corners[f[l]][a]][d]);
  facet_geometry(x[0], x[1], x[2], facet);
  FOR(j, 6) {
    s[j] = GATHER(l, facets->scale[f[l]][j]);
    s[j] = s[j] / (s[j] * s[j] + 1e-300);
  }
}

/* x += the embedding of the P1 field u. */
void prolong(const Facets *facets, const double (*u)[3], double (*x)[6]) {
  BATCHES(first, facets->count) {
    int64_t f[LANES];
    Facet facet;
    real s[6], in[3][3], out[6];
    FOR(l, LANES) f[l] = ITEM(l, first, facets->count);
    load_facets(facets, f, &facet, s);
    FOR(a, 3) FOR(d, 3) in[a][d] = GATHER(l, u[facets->vertices[f[l]][a]][d]);
    embed(&facet, in, out);
    FOR(j, 6) out[j] *= s[j];
    LIVE_LANES(l, first, facets->count) FOR(j, 6) x[first + l][j] += out[j][l];
  }
}

/* u += the transpose of prolong, applied to x. */
void prolong_transpose(const Facets *facets, const double (*x)[6], double (*u)[3]) {
  BATCHES(first, facets->count) {
    int64_t f[LANES];
    Facet facet;
    real s[6], in[6], out[3][3];
    FOR(l, LANES) f[l] = ITEM(l, first, facets->count);
    load_facets(facets, f, &facet, s);
    FOR(j, 6) in[j] = s[j] * GATHER(l, x[f[l]][j]);
    embed_transpose(&facet, in, out);
    LIVE_LANES(l, first, facets->count) FOR(a, 3) FOR(d, 3) {
      u[facets->vertices[first + l][a]][d] += out[a][d][l];
    }
  }
}
