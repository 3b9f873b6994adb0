"""Numerical methods for linear equations dy/dt = A y. They know nothing of transport.

Most take A only through its resolvent, a function that applies (s − A)⁻¹ for a shift s.

    arnoldi         a rational Krylov space, and (s − A)⁻¹ b at many s from it
    krylov          e^{At} y at many times, for a constant A
    exponential     time steps that treat a large, constant diagonal of A(t) exactly
    radau           implicit time steps, for a stiff A(t) that changes slowly
    stepping        `solve_ivp` with a callback after each step
    linear_systems  GMRES, dense factorizations and block-diagonal inverses
    fourier         periodic functions from evenly spaced samples
    quadrature      integrals over energy with narrow features
"""
