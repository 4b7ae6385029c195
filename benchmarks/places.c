/* SEIR in n places with a dense coupling matrix, by RK4, vectorised by hand across members. */
#include <stdlib.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define GROUP 2 /* vectors of members */
#define ROWS 6  /* of the matrix at once, so that the sums fill the registers */
#define EACH _Pragma("GCC unroll 8") for (int u = 0; u < GROUP; u++)
#define ROW _Pragma("GCC unroll 8") for (int r = 0; r < ROWS; r++)
#define ALL _Pragma("GCC unroll 4") for (int c = 0; c < 4; c++)
typedef double vector __attribute__((vector_size(8 * LANES)));
typedef double unaligned __attribute__((vector_size(8 * LANES), aligned(8)));
typedef vector place[4][GROUP];

/* `packed` has the matrix in bands of ROWS rows, column by column, so that it is read in order. */
static void mix(long n, const double *packed, vector (*shedding)[GROUP], vector (*mixed)[GROUP]) {
    for (long i = 0; i < n; i += ROWS) {
        vector sum[ROWS][GROUP] = {0};
        for (long j = 0; j < n; j++) ROW EACH sum[r][u] += packed[i * n + j * ROWS + r] * shedding[j][u];
        ROW EACH mixed[i + r][u] = sum[r][u];
    }
}

/* `values` is [(transmission, onset, recovery), member], `initial` is [compartment, place], and `final` gets R's total. */
void solve(long members, const double *values, long n, const double *packed, const double *initial, long steps, double h,
           double *final) {
#pragma omp parallel
    {
        place *y = aligned_alloc(64, 3 * n * sizeof(place)), *z = y + n, *sum = z + n;
        vector(*shedding)[GROUP] = aligned_alloc(64, (2 * n + ROWS) * sizeof(*shedding)), (*mixed)[GROUP] = shedding + n;
#pragma omp for schedule(dynamic)
        for (long first = 0; first < members; first += LANES * GROUP) {
            vector p[3][GROUP], zero = {0};
            for (int k = 0; k < 3; k++) EACH p[k][u] = *(const unaligned *)(values + k * members + first + u * LANES);
            for (long i = 0; i < n; i++) ALL EACH z[i][c][u] = y[i][c][u] = zero + initial[c * n + i];
            for (long step = 0; step < steps; step++) {
                _Pragma("GCC unroll 4") for (int stage = 0; stage < 4; stage++) {
                    for (long i = 0; i < n; i++)
                        EACH shedding[i][u] = z[i][2][u] / (z[i][0][u] + z[i][1][u] + z[i][2][u] + z[i][3][u]);
                    mix(n, packed, shedding, mixed);
                    for (long i = 0; i < n; i++) EACH {
                        vector infection = p[0][u] * mixed[i][u] * z[i][0][u];
                        vector onset = p[1][u] * z[i][1][u], recovery = p[2][u] * z[i][2][u];
                        vector k[4] = {-infection, infection - onset, onset - recovery, recovery};
                        ALL {
                            if (stage == 3) {
                                z[i][c][u] = y[i][c][u] += h / 6 * (sum[i][c][u] + k[c]);
                            } else {
                                sum[i][c][u] = stage ? sum[i][c][u] + 2 * k[c] : k[c];
                                z[i][c][u] = y[i][c][u] + (stage == 2 ? h : h / 2) * k[c];
                            }
                        }
                    }
                }
            }
            EACH {
                vector total = zero;
                for (long i = 0; i < n; i++) total += y[i][3][u];
                *(unaligned *)(final + first + u * LANES) = total;
            }
        }
        free(y);
        free(shedding);
    }
}
