/* An order of elimination for the nodes of each patch. It follows graph.c. */
#include <petscmat.h>

#ifdef PETSC_HAVE_METIS
#define NESTED_DISSECTION MATORDERINGMETISND
#else
#define NESTED_DISSECTION MATORDERINGND
#endif

static PetscErrorCode order_patch(const Matrix *a, int32_t *nodes, int n, const int32_t *place,
                                  uint64_t graph[n][WORDS(n)]) {
  PetscInt starts[n + 1], *columns;
  uint16_t row[n];
  fill_graph(a, nodes, n, place, graph);
  starts[0] = 0;
  FOR(i, n) SET(graph[i], i), starts[i + 1] = starts[i] + list_bits(graph[i], WORDS(n), row);
  PetscCall(PetscMalloc1(starts[n], &columns));
  FOR(i, n) {
    const int count = list_bits(graph[i], WORDS(n), row);
    FOR(k, count) columns[starts[i] + k] = row[k];
  }

  Mat pattern;
  IS order, column_order;
  const PetscInt *indices;
  int32_t given[n];
  PetscCall(MatCreateSeqAIJWithArrays(PETSC_COMM_SELF, n, n, starts, columns, NULL, &pattern));
  PetscCall(MatGetOrdering(pattern, NESTED_DISSECTION, &order, &column_order));
  PetscCall(ISGetIndices(order, &indices));
  memcpy(given, nodes, sizeof given);
  FOR(i, n) nodes[i] = given[indices[i]];
  PetscCall(ISRestoreIndices(order, &indices));
  PetscCall(ISDestroy(&order));
  PetscCall(ISDestroy(&column_order));
  PetscCall(MatDestroy(&pattern));
  return PetscFree(columns);
}

/* Patch p has the nodes from start[p] to start[p + 1]. Sort those of each patch that has at least
 * `fewest`. `graph` has room for the largest patch. Returns PETSc's error code. */
int order_nodes(const Matrix *a, int64_t patches, const int64_t *start, int32_t *nodes,
                int64_t fewest, int32_t *place, void *graph) {
  FOR(p, patches) {
    const int n = start[p + 1] - start[p];
    if (n < fewest) continue;
    enter(place, nodes + start[p], n);
    PetscCall(order_patch(a, nodes + start[p], n, place, graph));
    leave(place, nodes + start[p], n);
  }
  return 0;
}
