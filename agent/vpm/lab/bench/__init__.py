"""What VPM costs, measured beside softflowd and pmacctd. docs/performance.md has the method."""
