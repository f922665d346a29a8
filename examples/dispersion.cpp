// Estimate phi by Newton's method from C++, with one call for the whole sample at each step:
//
//     c++ dispersion.cpp $(pkg-config --cflags --libs tweedie)
#include <tweedie.h>

#include <cmath>
#include <cstdio>
#include <numeric>
#include <vector>

int main()
{
    const std::vector<double> y{0, 0, 1.2, 0, 7.5, 0.4, 0, 3.1, 0, 0, 12, 0.9, 0, 2.2, 0, 0, 5, 0.1};
    const std::ptrdiff_t size = y.size();
    const double log_mu = std::log(std::accumulate(y.begin(), y.end(), 0.0) / size), p = 1.5;
    double log_phi = 1, step = 1;

    const tweedie_arguments arguments{{y.data(), 1}, {&log_mu, 0}, {&log_phi, 0}, {&p, 0}, {}};
    std::vector<double> out(TWEEDIE_MOST_OUTPUTS * size);
    const auto total = [&](int row) {
        return std::accumulate(out.begin() + row * size, out.begin() + (row + 1) * size, 0.0);
    };
    while (std::abs(step) > 1e-10) {
        if (tweedie_evaluate(TWEEDIE_LOGLIK_DERIVATIVES, size, &arguments, out.data()) > 0)
            return 1;
        step = -total(2) / total(8); // row 0 is the value, 1 to 3 the gradient, 4 to 12 the Hessian
        log_phi += step;
    }
    std::printf("phi     %.15g\nloglik  %.15g\n", std::exp(log_phi), total(0));
}
