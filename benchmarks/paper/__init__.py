"""The simulation study of Malory and Sherlock, with forward simulation and guided added."""
