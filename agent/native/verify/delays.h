// Histograms of delays. vpm/verify/delay/quantiles.py says what they mean.
#pragma once
#include "../engine/leaf.h"

enum { COUNT, DELAY, WEIGHT, SQUARE, DOUBT, CLUSTER, COLUMNS };
enum { BIN_BITS = 24, ZERO_BIN = 1 << (BIN_BITS - 1), UNMATCHED_BIN = 0 };
typedef double sums[COLUMNS];
