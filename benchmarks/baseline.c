/* The seiv model by RK4, vectorised by hand, with the state in registers: the practical limit on a CPU. */
#include <string.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define EACH _Pragma("GCC unroll 4") for (int u = 0; u < GROUP; u++)
#define ALL _Pragma("GCC unroll 4") for (int c = 0; c < 4; c++)
typedef double vector __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { vector A, beta, r, v, mu, leave_S, leave_E, onset, leave_I; } rates;

static inline void slopes(const rates *p, const vector *y, vector *k) {
    vector infection = p->beta * (y[2] + p->r * y[1]) * y[0];
    k[0] = p->A - p->leave_S * y[0] - infection;
    k[1] = infection - p->leave_E * y[1];
    k[2] = p->onset * y[1] - p->leave_I * y[2];
    k[3] = p->v * y[0] - p->mu * y[3];
}

/* counts[i] equal steps cross interval i. Only the first `kept` members' states leave the cache. */
void solve(long members, const double *values, long intervals, double length, const long *counts, long kept,
           double *paths) {
#pragma omp parallel for schedule(dynamic, 64)
    for (long first = 0; first < members; first += LANES * GROUP) {
        rates p[GROUP];
        vector y[GROUP][4], saved[intervals][GROUP][4];
        EACH {
            vector x[8], zero = {0};
            for (int i = 0; i < 8; i++) x[i] = *(const vector *)(values + i * members + first + u * LANES);
            p[u] = (rates){x[0], x[1], x[2], x[4], x[3], x[3] + x[4], x[5] + x[6] + x[3], x[5] + x[6], x[3] + x[7]};
            y[u][0] = zero + 0.5, y[u][1] = y[u][2] = zero + 0.2, y[u][3] = zero + 0.1;
        }
        for (long i = 0; i < intervals; i++) {
            const double h = length / counts[i];
            for (long step = 0; step < counts[i]; step++) {
                vector k[GROUP][4], sum[GROUP][4], z[GROUP][4];
                EACH { slopes(p + u, y[u], k[u]); ALL sum[u][c] = k[u][c], z[u][c] = y[u][c] + h / 2 * k[u][c]; }
                EACH { slopes(p + u, z[u], k[u]); ALL sum[u][c] += 2 * k[u][c], z[u][c] = y[u][c] + h / 2 * k[u][c]; }
                EACH { slopes(p + u, z[u], k[u]); ALL sum[u][c] += 2 * k[u][c], z[u][c] = y[u][c] + h * k[u][c]; }
                EACH { slopes(p + u, z[u], k[u]); ALL y[u][c] += h / 6 * (sum[u][c] + k[u][c]); }
            }
            EACH ALL saved[i][u][c] = y[u][c];
        }
        if (first < kept)
            for (long i = 0; i < intervals; i++)
                EACH ALL memcpy(paths + (i * 4 + c) * kept + first + u * LANES, &saved[i][u][c], sizeof(vector));
        __asm__ volatile("" : : "r"(saved) : "memory"); /* so that no member's work is optimised away */
    }
}
