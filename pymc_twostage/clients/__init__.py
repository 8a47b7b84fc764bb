"""Models of packages that build on PyMC in, and their kind of result out."""
