/* Classical RK4 for svlit, vectorised by hand across runs with the compiler's vector types.
   Build with -DWIDTH=<doubles per vector> -DGROUP=<vectors side by side>. */
#include <string.h>

typedef double vec __attribute__((vector_size(8 * WIDTH)));
enum { STATES = 5, PARAMETERS = 11 };
typedef struct { vec Lambda, beta, omega, rho1, mu, p, l, delta, rho, gamma, s_out, l_out, i_out, t_out, fast; } Rates;

static inline void rates(const Rates *c, const vec *y, vec *k) {
    vec incidence = c->beta * y[0] * (y[3] / (1.0 + c->omega * y[3]) + c->rho1 * y[4]);
    k[0] = c->Lambda - incidence - c->s_out * y[0];
    k[1] = c->p * y[0] - c->mu * y[1];
    k[2] = c->l * incidence - c->l_out * y[2] + c->rho * y[4];
    k[3] = c->fast * incidence + c->delta * y[2] - c->i_out * y[3];
    k[4] = c->gamma * y[3] - c->t_out * y[4];
}

#define STAGE(at, update) \
    for (int g = 0; g < GROUP; g++) { \
        vec z[STATES], k[STATES]; \
        for (int i = 0; i < STATES; i++) z[i] = at; \
        rates(&c[g], z, k); \
        for (int i = 0; i < STATES; i++) { update; } \
    }

/* parameters and final have a row per name and a column per run; runs is a multiple of WIDTH * GROUP. */
void integrate(const double *parameters, const double *initial, double *final, long runs, long steps, double h,
               int threads) {
#pragma omp parallel for num_threads(threads) schedule(dynamic, 16)
    for (long first = 0; first < runs; first += WIDTH * GROUP) {
        Rates c[GROUP];
        vec y[GROUP][STATES], k1[GROUP][STATES], k2[GROUP][STATES], k3[GROUP][STATES];
        for (int g = 0; g < GROUP; g++) {
            vec v[PARAMETERS]; /* Lambda beta omega rho1 mu p l delta rho alpha gamma */
            for (int i = 0; i < PARAMETERS; i++) memcpy(&v[i], parameters + i * runs + first + g * WIDTH, sizeof(vec));
            c[g] = (Rates){v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[10],
                           v[4] + v[5], v[4] + v[7], v[4] + v[9] + v[10], v[4] + v[8], 1.0 - v[6]};
            for (int i = 0; i < STATES; i++) y[g][i] = (vec){0} + initial[i];
        }
        for (long step = 0; step < steps; step++) {
            STAGE(y[g][i], k1[g][i] = k[i])
            STAGE(y[g][i] + 0.5 * h * k1[g][i], k2[g][i] = k[i])
            STAGE(y[g][i] + 0.5 * h * k2[g][i], k3[g][i] = k[i])
            STAGE(y[g][i] + h * k3[g][i], y[g][i] += h / 6.0 * (k1[g][i] + 2.0 * (k2[g][i] + k3[g][i]) + k[i]))
        }
        for (int g = 0; g < GROUP; g++)
            for (int i = 0; i < STATES; i++) memcpy(final + i * runs + first + g * WIDTH, &y[g][i], sizeof(vec));
    }
}
