"""What VPM costs, measured beside softflowd and pmacctd. See docs/internals/performance.md."""
