/* The Lorenz sweep on fixed RK4 steps. The compiler vectorises the loop over a block of BLOCK members. */

static inline void rate(double x, double y, double z, double rho, double k[3]) {
    k[0] = 10 * (y - x);
    k[1] = x * (rho - z) - y;
    k[2] = x * y - 8.0 / 3 * z;
}

void sweep(const double *restrict rho, double *restrict states, long count, long steps, double h) {
    for (long first = 0; first < count; first += BLOCK) {
        double x[BLOCK], y[BLOCK], z[BLOCK];
        for (int i = 0; i < BLOCK; i++) x[i] = 1, y[i] = z[i] = 0;
        for (long step = 0; step < steps; step++) {
            for (int i = 0; i < BLOCK; i++) {
                double a[3], b[3], c[3], d[3], r = rho[first + i];
                rate(x[i], y[i], z[i], r, a);
                rate(x[i] + h / 2 * a[0], y[i] + h / 2 * a[1], z[i] + h / 2 * a[2], r, b);
                rate(x[i] + h / 2 * b[0], y[i] + h / 2 * b[1], z[i] + h / 2 * b[2], r, c);
                rate(x[i] + h * c[0], y[i] + h * c[1], z[i] + h * c[2], r, d);
                x[i] += h / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0]);
                y[i] += h / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1]);
                z[i] += h / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2]);
            }
        }
        for (int i = 0; i < BLOCK; i++) {
            double *state = states + 3 * (first + i);
            state[0] = x[i], state[1] = y[i], state[2] = z[i];
        }
    }
}
