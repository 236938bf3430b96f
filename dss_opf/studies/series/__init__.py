"""A time series: plan each step, have OpenDSS play it, and keep the results in parts."""
