"""What VPM costs, measured beside softflowd. See docs/internals/performance.md."""
