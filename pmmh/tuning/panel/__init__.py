"""What "auto" decides for several series: their sites, their filters and their moves."""
