"""A whole run: where it executes, how it is stopped and resumed, and the files that it leaves."""
