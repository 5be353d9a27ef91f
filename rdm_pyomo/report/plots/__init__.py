"""The plots of one snapshot, as SVG."""
