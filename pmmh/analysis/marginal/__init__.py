"""The likelihood of the shared parameters, with each series' own parameters integrated out."""
