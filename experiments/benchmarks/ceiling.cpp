// The same work as monte_carlo.cpp, vectorised by hand: about as fast as this CPU can do it.
// Each lane is a path in float32 with its own xoshiro128+, and all paths share a phase.
// Usage: ceiling STEPS. Prints the seconds taken, and the mean of x² in the histogram (2.5).
#include <omp.h>

#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif
typedef float Real __attribute__((vector_size(4 * LANES)));
typedef int32_t Whole __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));

constexpr int VECTORS = 512 / LANES;  // few enough that all states stay in the first cache
constexpr int CELLS = 100, PER_LAYER = 63, PER_PERIOD = CELLS * PER_LAYER;
constexpr int LAYER = CELLS * CELLS + 1;  // the last bin takes whatever is outside the box

struct Generator {
  Bits a, b, c, d;
  Bits next() {
    const Bits result = a + d, shifted = b << 9;
    c ^= a, d ^= b, b ^= c, a ^= d, c ^= shifted;
    d = d << 11 | d >> 21;
    return result;
  }
};

inline Real root(Real x) {
  for (int lane = 0; lane < LANES; lane++) x[lane] = std::sqrt(x[lane]);  // one instruction
  return x;
}

// Box–Muller, with polynomials good to 1e-5.
inline void normals(Generator& generator, Real& first, Real& second) {
  const Bits u = generator.next(), v = generator.next();
  const Whole raw = (Whole)__builtin_convertvector((Whole)(u >> 1 | 1), Real);
  const Real m = (Real)((raw & 0x7FFFFF) | 0x3F800000) - 1;
  const Real octaves = __builtin_convertvector(158 - (raw >> 23), Real);
  const Real high = -0.6315165f + m * (0.3807382f + m * (-0.1654006f + m * 0.034832f));
  const Real chi_squared = 1.3862944f * octaves + m * (-1.9996965f + m * (0.994754f + m * high));
  const Real radius = root((Real)((Bits)chi_squared & 0x7FFFFFFF));
  const Real a = __builtin_convertvector((Whole)(v << 1), Real) * 0x1p-31f, s = a * a;
  first = radius * a * (1.5707951f + s * (-0.6459259f + s * (0.0795004f - 0.0043708f * s)));
  const Real cosine = 0.9999933f + s * (-1.2334839f + s * (0.2525783f - 0.0190943f * s));
  second = (Real)((Bits)(radius * cosine) ^ (v & 0x80000000));
}

int main(int, char** argv) {
  const long steps = std::atol(argv[1]);
  const float dt = 2 * M_PI / PER_PERIOD, kick = std::sqrt(2 * dt), per_length = CELLS / 6.0;
  const double start = omp_get_wtime();
  double squares = 0, inside = 0;
#pragma omp parallel reduction(+ : squares, inside)
  {
    std::mt19937 seeds(omp_get_thread_num());
    Generator generators[VECTORS];
    Real xs[VECTORS], ys[VECTORS];
    for (int k = 0; k < VECTORS; k++)
      for (int lane = 0; lane < LANES; lane++) {
        Generator& g = generators[k];
        g.a[lane] = seeds(), g.b[lane] = seeds(), g.c[lane] = seeds(), g.d[lane] = seeds();
        xs[k][lane] = 2.2f * std::cos(k * LANES + lane);
        ys[k][lane] = 2.2f * std::sin(k * LANES + lane);
      }
    std::vector<uint32_t> counts(CELLS * LAYER);
    Bits bins[VECTORS];
    for (Bits& bin : bins) bin = Bits{} + (LAYER - 1);
    for (long n = 0, share = steps / omp_get_num_threads() / (VECTORS * LANES); n < share; n++) {
      const int step = n % PER_PERIOD;
      const float level = 5 + std::sin(step * dt), push = std::cos(step * dt) * dt / 2;
      uint32_t* layer = &counts[(n + PER_PERIOD - 1) % PER_PERIOD / PER_LAYER * LAYER];
      for (int k = 0; k < VECTORS; k++) {
        // The last step's states are counted now, so that scalar and vector work overlap.
#pragma GCC unroll 16
        for (int lane = 0; lane < LANES; lane++) layer[((volatile uint32_t*)&bins[k])[lane]]++;
        const Real x = xs[k], y = ys[k], squared = x * x + y * y;
        // The added 1 makes truncation a floor, for every point within a cell of the box.
        const Bits i = (Bits)__builtin_convertvector(x * per_length + (CELLS / 2 + 1), Whole) - 1;
        const Bits j = (Bits)__builtin_convertvector(y * per_length + (CELLS / 2 + 1), Whole) - 1;
        bins[k] = (i < CELLS) & (j < CELLS) ? i * CELLS + j : Bits{} + (LAYER - 1);
        Real first, second;
        normals(generators[k], first, second);
        const Real growth = 1 - 4 * dt * (squared - level) + push / squared;
        xs[k] = growth * x + kick * first, ys[k] = growth * y + kick * second;
      }
    }
    for (int bin = 0; bin < CELLS * LAYER; bin++)
      if (const int cell = bin % LAYER; cell < LAYER - 1) {
        inside += counts[bin];
        squares += counts[bin] * std::pow((cell / CELLS + 0.5) / per_length - 3, 2);
      }
  }
  std::printf("%f %f\n", omp_get_wtime() - start, squares / inside);
}
