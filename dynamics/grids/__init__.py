"""A lead as a quadrature rule in frequency: fitted poles or real nodes."""
